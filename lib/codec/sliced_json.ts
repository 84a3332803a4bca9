import { indexOfBytes, textOf } from "../base/bytes.ts";
import { freezeJson } from "../base/freeze.ts";
import { Pacer } from "../base/pacer.ts";
import { MAX_DEPTH } from "./limits.ts";

const SLICE_BYTES = 64 * 1024;
/** A box in superjson's format takes five levels of JSON for one of the value. */
const MAX_JSON_DEPTH = 6 * MAX_DEPTH;
const GUESS_BYTES = 6;
const MAX_WRONG_GUESSES = 2;
const [QUOTE, COMMA, BACKSLASH] = [0x22, 0x2c, 0x5c];
const [OPEN_ARRAY, CLOSE_ARRAY, OPEN_OBJECT, CLOSE_OBJECT] = [0x5b, 0x5d, 0x7b, 0x7d];

type Container = unknown[] | Record<string, unknown>;

/** An array or object that spans a cut, and so is put together from several parses. */
interface Open {
  readonly value: Container;
  /** Where the text that has not been parsed yet begins. */
  from: number;
  /** Whether that text follows a member, and so begins with a comma. */
  hasMembers: boolean;
  /** Each costs a parse in vain, so `guess` gives up after a few. */
  wrongGuesses?: number;
}

/**
 * Gives what `JSON.parse` would, but lets the event loop run every few milliseconds.
 *
 * One pass over the bytes tracks the open brackets and the last comma inside each. Every
 * `sliceBytes` it cuts at a comma, and hands the members that are complete to `JSON.parse`.
 * In a long array of like members, that pass can be skipped: see `guess`.
 */
export async function parseInSlices(
  bytes: Uint8Array,
  { freeze = false, sliceBytes = SLICE_BYTES } = {},
): Promise<unknown> {
  const parser = new SlicedParser(bytes, freeze);
  const pacer = new Pacer();
  while (parser.guess(sliceBytes) || parser.scan(sliceBytes)) {
    if (pacer.isDue) await pacer.pause();
  }
  return parser.result();
}

class SlicedParser {
  readonly #bytes: Uint8Array;
  readonly #freeze: boolean;
  /** By depth, where each open bracket is, and the last comma directly inside it. */
  readonly #brackets = [-1];
  readonly #commas = [-1];
  /** By depth. The whole text counts as the one member of an array at depth 0. */
  readonly #open: Open[] = [{ value: [], from: 0, hasMembers: false }];
  #depth = 0;
  #at = 0;

  constructor(bytes: Uint8Array, freeze: boolean) {
    this.#bytes = bytes;
    this.#freeze = freeze;
  }

  /**
   * Goes on to a place that begins as the last cut did, such as `,{"id"`. If the text up to there
   * parses as whole members, it is a comma of the same array. Returns whether it was.
   */
  guess(sliceBytes: number): boolean {
    const open = this.#open[this.#depth];
    const { value, hasMembers, wrongGuesses = 0 } = open;
    if (!hasMembers || !Array.isArray(value) || wrongGuesses >= MAX_WRONG_GUESSES) return false;
    const start = this.#at + sliceBytes;
    const lastCut = this.#bytes.subarray(this.#at - 1, this.#at - 1 + GUESS_BYTES);
    const found = indexOfBytes(this.#bytes.subarray(start, start + sliceBytes), lastCut);
    if (found === -1) return false;
    try {
      this.#take(open, start + found, false);
    } catch (error) {
      if (!(error instanceof SyntaxError)) throw error;
      open.wrongGuesses = wrongGuesses + 1;
      return false;
    }
    this.#at = start + found + 1;
    return true;
  }

  /** Goes on to the next cut. Returns false at the end of the text. */
  scan(sliceBytes: number): boolean {
    const bytes = this.#bytes;
    const { length } = bytes;
    const brackets = this.#brackets;
    const commas = this.#commas;
    const cutFrom = this.#at + sliceBytes;
    let depth = this.#depth;
    let openDepth = this.#open.length - 1;
    for (let i = this.#at; i < length; i++) {
      const byte = bytes[i];
      if (byte === QUOTE) {
        // No byte of a multi-byte character is ASCII, so bytes can be taken for characters.
        for (i++; i < length; i++) {
          const inner = bytes[i];
          if (inner === QUOTE) break;
          if (inner === BACKSLASH) i++;
        }
      } else if (byte === COMMA) {
        commas[depth] = i;
        // Rather between the members of a long container than inside one of them.
        if (i < cutFrom || (depth > openDepth && i < cutFrom + sliceBytes)) continue;
        [this.#at, this.#depth] = [i + 1, depth];
        this.#cut();
        return true;
      } else if (byte === OPEN_OBJECT || byte === OPEN_ARRAY) {
        if (++depth > MAX_JSON_DEPTH) malformed();
        brackets[depth] = i;
        commas[depth] = -1;
      } else if (byte === CLOSE_OBJECT || byte === CLOSE_ARRAY) {
        if (depth-- === openDepth) this.#close(openDepth--, i);
      }
    }
    if (depth !== 0) malformed();
    return false;
  }

  result(): unknown {
    const [root] = this.#open;
    this.#take(root, this.#bytes.length, true);
    const values = root.value as unknown[];
    return values.length === 1 ? values[0] : malformed();
  }

  #cut(): void {
    for (let depth = this.#open.length - 1; depth <= this.#depth; depth++) {
      const open = this.#open[depth];
      if (
        this.#commas[depth] > open.from || (this.#commas[depth] === open.from && !open.hasMembers)
      ) this.#take(open, this.#commas[depth], false);
      if (depth < this.#depth) this.#descend(open, this.#brackets[depth + 1]);
    }
  }

  /** Adds the container that opens at `at` to its parent, as yet empty. */
  #descend(parent: Open, at: number): void {
    const value = this.#bytes[at] === OPEN_ARRAY ? [] : {};
    // What lies before it is at most a key, which is parsed with a stand-in for its value.
    const member = this.#parse(parent, `${this.#textOf(parent, at)}[]`);
    if (Array.isArray(parent.value)) parent.value.push(value);
    else define(parent.value, Object.keys(member)[0], value);
    parent.hasMembers = true;
    this.#open.push({ value, from: at + 1, hasMembers: false });
  }

  #close(depth: number, at: number): void {
    const open = this.#open.pop()!;
    if (depth === 0 || Array.isArray(open.value) !== (this.#bytes[at] === CLOSE_ARRAY)) malformed();
    this.#take(open, at, true);
    if (this.#freeze) Object.freeze(open.value);
    this.#open[depth - 1].from = at + 1;
  }

  /** Parses the members up to `end`, and adds them. */
  #take(open: Open, end: number, isLast: boolean): void {
    const text = this.#textOf(open, end, true);
    if (text === undefined) return;
    const members = this.#parse(open, text);
    const keys = Array.isArray(members) ? undefined : Object.keys(members);
    const { length } = keys ?? members as unknown[];
    if (length === 0 && (open.hasMembers || !isLast)) malformed();
    for (let i = 0; i < length; i++) {
      const member = (members as Record<string, unknown>)[keys ? keys[i] : i];
      if (this.#freeze && typeof member === "object" && member !== null) freezeJson(member);
      if (keys) define(open.value, keys[i], member);
      else (open.value as unknown[]).push(member);
    }
    open.from = end;
    open.hasMembers = true;
  }

  /** The text up to `end`, less the comma that it begins with. Nothing if it is only white space. */
  #textOf({ from, hasMembers }: Open, end: number, mayBeBlank = false): string | undefined {
    if (hasMembers) {
      while (from < end && " \n\r\t".includes(String.fromCharCode(this.#bytes[from]))) from++;
      if (from === end && mayBeBlank) return undefined;
      if (this.#bytes[from++] !== COMMA) malformed();
    }
    return textOf(this.#bytes.subarray(from, end));
  }

  #parse({ value }: Open, members: string): Container {
    return JSON.parse(Array.isArray(value) ? `[${members}]` : `{${members}}`);
  }
}

function define(object: Container, key: string, value: unknown): void {
  if (key !== "__proto__") (object as Record<string, unknown>)[key] = value;
  else {Object.defineProperty(object, key, {
      value,
      enumerable: true,
      writable: true,
      configurable: true,
    });}
}

function malformed(): never {
  throw new SyntaxError("The JSON is malformed");
}
