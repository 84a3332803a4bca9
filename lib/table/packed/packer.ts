// Turns rows into the columns of one part. The form of each column is inferred from its values.
import { bytesOf, joinLine } from "../../base/bytes.ts";
import { Pacer } from "../../base/pacer.ts";
import type { TableKey } from "../table.ts";
import { arrayFor, FLAGS, type Form, type Header, MAX_NESTING, type Numbers } from "./format.ts";

export { MAX_PART_ROWS } from "./format.ts";

/** A row as its codec reads it back, with the hash and length of its encoded form. */
export interface RowToPack {
  readonly key: TableKey;
  readonly row: unknown;
  readonly hash: number;
  readonly length: number;
}

export interface PackerCodec {
  encode(value: unknown): Uint8Array;
  /** Whether rows may be taken apart. A user's codec may encrypt, or may know only whole rows. */
  readonly allowsColumns: boolean;
}

/** Columns can be larger than the encoded row. So a large row stays encoded, and within its limit. */
const MAX_ROW_BYTES = 64 * 1024;
/** A shape that is rarer than one in this many is not worth columns. It also keeps a variant's code to a byte. */
const MAX_SHAPES = 240;
const SCALES = [1, 10, 100, 1e3, 1e4, 1e5, 1e6, 1e7];
const WIDE = /[\u0100-\uffff]/;

/** The values of a column that have one form. Objects have one for each order of fields. */
interface Variant {
  readonly kind: Exclude<Form[0], "mixed">;
  readonly names?: readonly string[];
  count: number;
}

export async function packPart(
  table: string,
  rows: readonly RowToPack[],
  codec: PackerCodec,
): Promise<Uint8Array> {
  const packer = new Packer(codec, rows.length);
  packer.add(Float64Array.from(rows, ({ hash }) => hash));
  packer.addCounts(rows.map(({ length }) => length));
  const isWhole = (at: number): boolean => !codec.allowsColumns || rows[at].length > MAX_ROW_BYTES;
  const form = await packer.column(rows.map(({ row }) => row), 0, isWhole);
  // Reading a key from a row that stayed encoded would mean decoding it at each look-up.
  const field = packer.wholeRows <= rows.length / 8 ? keyFieldOf(rows) : undefined;
  const key = field ?? await packer.column(rows.map(({ key }) => key), 1);
  const header: Header = { table, rows: rows.length, key, form };
  return joinLine(bytesOf(JSON.stringify(header)), packer.body());
}

function keyFieldOf(rows: readonly RowToPack[]): string | undefined {
  return Object.keys(isObject(rows[0].row) ? rows[0].row : {}).find((name) =>
    rows.every(({ row, key }) => isObject(row) && row[name] === key)
  );
}

class Packer {
  /** How many rows were left to the codec. */
  wholeRows = 0;
  readonly #codec: PackerCodec;
  readonly #rows: number;
  readonly #arrays: Numbers[] = [];
  readonly #pacer = new Pacer();

  constructor(codec: PackerCodec, rows: number) {
    this.#codec = codec;
    this.#rows = rows;
  }

  add(array: Numbers): void {
    this.#arrays.push(array);
  }

  addCounts(counts: readonly number[]): void {
    const array = arrayFor(counts.reduce((max, count) => Math.max(max, count), 0), counts.length);
    array.set(counts);
    this.add(array);
  }

  /** Each array follows a byte that gives the size of its items. */
  body(): Uint8Array {
    const body = new Uint8Array(this.#arrays.reduce((sum, each) => sum + 1 + each.byteLength, 0));
    let at = 0;
    for (const { BYTES_PER_ELEMENT, buffer, byteLength } of this.#arrays) {
      body[at] = BYTES_PER_ELEMENT;
      body.set(new Uint8Array(buffer), at + 1);
      at += 1 + byteLength;
    }
    return body;
  }

  async column(values: unknown[], depth: number, isWhole?: (at: number) => boolean): Promise<Form> {
    const sorter = new Sorter(depth < MAX_NESTING);
    const found: Variant[] = [];
    for (let at = 0; at < values.length; at++) {
      found.push(sorter.count(values[at], !!isWhole?.(at)));
      if (this.#pacer.step()) await this.#pacer.pause();
    }
    const minCount = Math.max(this.#rows, values.length) / MAX_SHAPES;
    const groups = new Map<Variant, { code: number; values: unknown[] }>();
    const codes = found.map((own, at) => {
      const variant = own.names && own.count < minCount ? sorter.encoded : own;
      let group = groups.get(variant);
      if (!group) groups.set(variant, group = { code: groups.size, values: [] });
      group.values.push(values[at]);
      return group.code;
    });
    if (depth === 0) this.wholeRows = groups.get(sorter.encoded)?.values.length ?? 0;

    if (groups.size !== 1) this.addCounts(codes);
    const forms: Form[] = [];
    for (const [variant, group] of groups) {
      forms.push(await this.#pack(variant, group.values, depth));
    }
    return forms.length === 1 ? forms[0] : ["mixed", forms];
  }

  async #pack({ kind, names }: Variant, values: unknown[], depth: number): Promise<Form> {
    switch (kind) {
      case "number":
      case "date":
        return [kind, ...this.#addNumbers(values.map(Number))];
      case "text":
      case "bigint":
        return [kind, ...this.#addTexts(values.map(String))];
      case "flag":
        this.addCounts(values.map((value) => isObject(value) ? FLAGS.length : codeOf(value)));
        return [kind];
      case "list":
        this.addCounts((values as unknown[][]).map(({ length }) => length));
        return [kind, await this.column(values.flat(), depth + 1)];
      case "object": {
        const fields: Form[] = [];
        for (const name of names!) {
          const column = (values as Record<string, unknown>[]).map((value) => value[name]);
          fields.push(await this.column(column, depth + 1));
        }
        return [kind, names!, fields];
      }
      case "encoded":
        await this.#addEncoded(values);
        return [kind];
    }
  }

  /** Numbers with a few decimals, in a narrow range, are stored as small whole numbers. */
  #addNumbers(values: number[]): [min: number, scale: number] {
    const isExact = (value: number, scale: number): boolean => {
      const whole = Math.round(value * scale);
      // Adding 0 turns -0 into 0, as reading would.
      return Number.isSafeInteger(whole) && Object.is((whole + 0) / scale, value);
    };
    const scale = SCALES.find((scale) => values.every((value) => isExact(value, scale)));
    const wholes = scale ? values.map((value) => Math.round(value * scale)) : [];
    const min = wholes.reduce((a, b) => Math.min(a, b), Infinity);
    if (!scale || wholes.some((whole) => whole - min >= 2 ** 32)) {
      this.add(Float64Array.from(values));
      return [0, 1];
    }
    this.addCounts(wholes.map((whole) => whole - min));
    return [min, scale];
  }

  /** Each different text is stored once, as UTF-16 code units. Those that fit a byte take only one. */
  #addTexts(values: string[]): [narrow: number, wide: number] {
    const [narrow, wide]: string[][] = [[], []];
    for (const text of new Set(values)) (WIDE.test(text) ? wide : narrow).push(text);
    const all = narrow.concat(wide);
    const codes = new Map<string, number>();
    for (const text of all) codes.set(text, codes.size);
    this.addCounts(values.map((text) => codes.get(text)!));
    for (const [texts, max] of [[narrow, 0xff], [wide, 0xffff]] as const) {
      const joined = texts.join("");
      const units = arrayFor(max, joined.length);
      for (let i = 0; i < joined.length; i++) units[i] = joined.charCodeAt(i);
      this.addCounts(texts.map(({ length }) => length));
      this.add(units);
    }
    return [narrow.length, wide.length];
  }

  async #addEncoded(values: unknown[]): Promise<void> {
    const encoded: Uint8Array[] = [];
    for (const value of values) {
      // Copied, since a codec may reuse its buffer.
      encoded.push(new Uint8Array(this.#codec.encode(value)));
      if (this.#pacer.step(encoded.at(-1)!.length)) await this.#pacer.pause();
    }
    const bytes = new Uint8Array(encoded.reduce((sum, { length }) => sum + length, 0));
    encoded.reduce((at, each) => (bytes.set(each, at), at + each.length), 0);
    this.addCounts(encoded.map(({ length }) => length));
    this.add(bytes);
  }
}

/** Finds the variant of each value in a column, and counts how often each occurs. */
class Sorter {
  readonly encoded: Variant = { kind: "encoded", count: 0 };
  readonly #simple: Partial<Record<Variant["kind"], Variant>> = { encoded: this.encoded };
  readonly #shapes = new Map<string, Variant>();
  readonly #mayNest: boolean;
  #lastShape: Variant | undefined;

  constructor(mayNest: boolean) {
    this.#mayNest = mayNest;
  }

  count(value: unknown, isWhole: boolean): Variant {
    const kind = isWhole ? "encoded" : this.#kindOf(value);
    const variant = kind === "object"
      ? this.#shapeOf(Object.keys(value as object))
      : this.#ofKind(kind);
    variant.count++;
    return variant;
  }

  #kindOf(value: unknown): Variant["kind"] {
    if (typeof value === "string") return "text";
    if (typeof value === "number") return "number";
    if (typeof value === "bigint") return "bigint";
    if (codeOf(value) !== -1) return "flag";
    const prototype = Object.getPrototypeOf(value);
    if (prototype === Date.prototype) return "date";
    if (!this.#mayNest) return "encoded";
    return prototype === Array.prototype ? "list" : isObject(value) ? "object" : "encoded";
  }

  #ofKind(kind: Variant["kind"]): Variant {
    return this.#simple[kind] ??= { kind, count: 0 };
  }

  #shapeOf(names: string[]): Variant {
    if (names.length === 0) return this.#ofKind("flag");
    const last = this.#lastShape?.names;
    if (last?.length === names.length && names.every((name, i) => name === last[i])) {
      return this.#lastShape!;
    }
    const id = JSON.stringify(names);
    if (!this.#shapes.has(id)) this.#shapes.set(id, { kind: "object", names, count: 0 });
    return this.#lastShape = this.#shapes.get(id)!;
  }
}

function codeOf(value: unknown): number {
  return FLAGS.indexOf(value as null);
}

function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null &&
    Object.getPrototypeOf(value) === Object.prototype;
}
