// Reads the columns of a part. All is checked when they are opened, so reading a value cannot fail.
import { deepFreeze } from "../../base/freeze.ts";
import type { Pacer } from "../../base/pacer.ts";
import { damaged } from "../../codec/envelope.ts";
import { arrayFor, ARRAYS, FLAGS, type Form, MAX_NESTING, type Numbers } from "./format.ts";

/** Builds the value at a position. */
export type Reader = (at: number) => unknown;

export interface Column {
  readonly read: Reader;
  /** Reads one field of each value, if that can be done without building the value. */
  field?(name: string): Reader;
}

export interface ColumnOptions {
  decode(bytes: Uint8Array): unknown;
  readonly freeze: boolean;
  readonly pacer: Pacer;
}

export function check(isSound: unknown): asserts isSound {
  if (!isSound) throw damaged("they are not a packed part of a table");
}

export function fieldOf({ read, field }: Column, name: string): Reader {
  return field?.(name) ?? ((at) => (read(at) as Record<string, unknown> | null)?.[name]);
}

/**
 * Takes the arrays of a part's body in turn. No count is believed before the bytes that it stands
 * for have been found. Each array is copied, so that the body, with its text, can be let go.
 */
export class ColumnOpener {
  readonly #options: ColumnOptions;
  #rest: Uint8Array;

  constructor(body: Uint8Array, options: ColumnOptions) {
    this.#rest = body;
    this.#options = options;
  }

  get isAtEnd(): boolean {
    return this.#rest.length === 0;
  }

  numbers(count: number): Numbers {
    const width = this.#rest[0] as keyof typeof ARRAYS;
    check(ARRAYS[width] && Number.isInteger(count) && count >= 0);
    check(count * width < this.#rest.length);
    const array = new ARRAYS[width](count);
    new Uint8Array(array.buffer).set(this.#rest.subarray(1, 1 + array.byteLength));
    this.#rest = this.#rest.subarray(1 + array.byteLength);
    return array;
  }

  /** Whole numbers, each below the limit. */
  counts(count: number, limit = 2 ** 32): Numbers {
    const array = this.numbers(count);
    check(array.BYTES_PER_ELEMENT < 8 && maxOf(array) < limit);
    return array;
  }

  /** `isVariant` says that it is one of the forms of a mixed column. */
  async column(form: Form, count: number, depth = 0, isVariant = false): Promise<Column> {
    const { pacer, freeze } = this.#options;
    check(Array.isArray(form as unknown) && depth <= MAX_NESTING);
    if (pacer.isDue) await pacer.pause();
    switch (form[0]) {
      case "number":
      case "date":
        check(Number.isFinite(form[1]) && Number.isFinite(form[2]));
        return { read: numberReader(this.numbers(count), form[1], form[2], form[0] === "date") };
      case "text":
        return { read: this.#texts(count, form[1], form[2]) };
      case "bigint":
        return { read: bigintReader(this.#texts(count, form[1], form[2], /^-?\d+$/)) };
      case "flag":
        return { read: flagReader(this.counts(count, FLAGS.length + 1), freeze) };
      case "encoded":
        return { read: await this.#encoded(count) };
      case "list": {
        const starts = startsOf(this.counts(count));
        const items = await this.column(form[1], starts[count], depth + 1);
        return { read: listReader(starts, items.read, freeze) };
      }
      case "object":
        return await this.#object(form[1], form[2], count, depth);
      case "mixed":
        check(!isVariant);
        return await this.#mixed(form[1], count, depth);
      default:
        check(false);
    }
  }

  async #object(
    names: readonly string[],
    forms: readonly Form[],
    count: number,
    depth: number,
  ): Promise<Column> {
    check(Array.isArray(names) && Array.isArray(forms) && forms.length === names.length);
    check(names.length > 0 && names.every((name) => typeof name === "string"));
    const readers: Reader[] = [];
    for (const form of forms) readers.push((await this.column(form, count, depth + 1)).read);
    return objectColumn(names, readers, this.#options.freeze);
  }

  async #mixed(forms: readonly Form[], count: number, depth: number): Promise<Column> {
    check(Array.isArray(forms) && forms.length <= 256);
    const codes = this.counts(count, Math.max(1, forms.length));
    check(forms.length > 0 || count === 0);
    const counts = new Uint32Array(forms.length);
    const positions = arrayFor(count, count);
    for (let at = 0; at < count; at++) positions[at] = counts[codes[at]]++;
    const variants: Column[] = [];
    for (const [i, form] of forms.entries()) {
      variants.push(await this.column(form, counts[i], depth, true));
    }
    return mixedColumn(codes, positions, variants);
  }

  #texts(count: number, narrowCount: number, wideCount: number, pattern?: RegExp): Reader {
    const codes = this.counts(count, Math.max(1, narrowCount + wideCount));
    const [narrow, wide] = [narrowCount, wideCount].map((size) => {
      const starts = startsOf(this.counts(size));
      return { starts, joined: textOfUnits(this.counts(starts[size], 2 ** 16)) };
    });
    const size = narrowCount + wideCount;
    check(size > 0 && size <= count);
    const textOf = dictionary(narrow, wide);
    for (let code = 0; pattern && code < size; code++) check(pattern.test(textOf(code)));
    return textReader(codes, textOf, size);
  }

  async #encoded(count: number): Promise<Reader> {
    const { decode, freeze, pacer } = this.#options;
    const starts = startsOf(this.counts(count));
    const bytes = this.numbers(starts[count]);
    check(bytes instanceof Uint8Array);
    // A value that this reader cannot decode must fail the version now, and not a request later.
    for (let at = 0; at < count; at++) {
      decode(bytes.slice(starts[at], starts[at + 1]));
      if (pacer.step(starts[at + 1] - starts[at])) await pacer.pause();
    }
    return encodedReader(starts, bytes, decode, freeze);
  }
}

// The readers are made out here, where they cannot keep the opener and its body alive.

function numberReader(numbers: Numbers, min: number, scale: number, isDate: boolean): Reader {
  if (isDate) return (at) => new Date((numbers[at] + min) / scale);
  if (numbers instanceof Float64Array) return (at) => numbers[at];
  return scale === 1 ? (at) => numbers[at] + min : (at) => (numbers[at] + min) / scale;
}

/** Texts in a row, and where each starts. Slicing one string is several times quicker than decoding bytes. */
interface Texts {
  readonly joined: string;
  readonly starts: Numbers;
}

function dictionary(narrow: Texts, wide: Texts): (code: number) => string {
  const narrowCount = narrow.starts.length - 1;
  return (code) => {
    const { joined, starts } = code < narrowCount ? narrow : wide;
    const at = code < narrowCount ? code : code - narrowCount;
    return joined.slice(starts[at], starts[at + 1]);
  };
}

function textReader(codes: Numbers, textOf: (code: number) => string, size: number): Reader {
  if (size > codes.length / 32) return (at) => textOf(codes[at]);
  const texts = Array.from({ length: size }, (_, code) => textOf(code));
  return (at) => texts[codes[at]];
}

function bigintReader(digits: Reader): Reader {
  return (at) => BigInt(digits(at) as string);
}

function flagReader(codes: Numbers, freeze: boolean): Reader {
  return (at) => codes[at] < FLAGS.length ? FLAGS[codes[at]] : freeze ? Object.freeze({}) : {};
}

function encodedReader(
  starts: Numbers,
  bytes: Uint8Array,
  decode: ColumnOptions["decode"],
  freeze: boolean,
): Reader {
  return (at) => {
    // A copy, since a codec may give out a view of its input, which the caller could then change.
    const value = decode(bytes.slice(starts[at], starts[at + 1]));
    if (freeze) deepFreeze(value);
    return value;
  };
}

function listReader(starts: Numbers, item: Reader, freeze: boolean): Reader {
  return (at) => {
    const start = starts[at];
    const list = new Array(starts[at + 1] - start);
    for (let i = 0; i < list.length; i++) list[i] = item(start + i);
    return freeze ? Object.freeze(list) : list;
  };
}

function objectColumn(given: readonly string[], readers: Reader[], freeze: boolean): Column {
  // Copying an object of the right shape is quicker than adding fields. It also makes `__proto__` a field.
  const template = Object.fromEntries(given.map((name) => [name, null as unknown]));
  const names = Object.keys(template);
  check(names.length === given.length && names.every((name, i) => name === given[i]));
  return {
    read(at) {
      const object = { ...template };
      for (let i = 0; i < names.length; i++) object[names[i]] = readers[i](at);
      return freeze ? Object.freeze(object) : object;
    },
    field: (name) => readers[names.indexOf(name)] ?? (() => undefined),
  };
}

function mixedColumn(codes: Numbers, positions: Numbers, variants: Column[]): Column {
  const choose = (readers: Reader[]): Reader => (at) => readers[codes[at]](positions[at]);
  return {
    read: choose(variants.map(({ read }) => read)),
    field: (name) => choose(variants.map((variant) => fieldOf(variant, name))),
  };
}

/** The running totals of these lengths, from 0. */
function startsOf(lengths: Numbers): Numbers {
  let total = 0;
  for (let i = 0; i < lengths.length; i++) total += lengths[i];
  const starts = arrayFor(total, lengths.length + 1);
  for (let i = 0; i < lengths.length; i++) starts[i + 1] = starts[i] + lengths[i];
  return starts;
}

function maxOf(numbers: Numbers): number {
  let max = 0;
  for (let i = 0; i < numbers.length; i++) if (numbers[i] > max) max = numbers[i];
  return max;
}

/** A TextDecoder would replace a lone surrogate, and has no true Latin-1. */
function textOfUnits(units: Numbers): string {
  const pieces: string[] = [];
  for (let at = 0; at < units.length; at += 4096) {
    pieces.push(Reflect.apply(String.fromCharCode, null, units.subarray(at, at + 4096)));
  }
  return pieces.join("");
}
