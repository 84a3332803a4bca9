// A sorted index: the slots of the rows in order, cut into chunks. A version copies only the chunks
// that change, and shares the rest with the version before.
import { show } from "../base/text.ts";
import { compare, describe, isSortValue } from "./order.ts";
import type { SortValue, TableKey } from "./table.ts";

export interface Chunk {
  readonly values: SortValue[];
  readonly slots: number[];
}

export interface SortedIndex {
  readonly valueOf: (row: unknown) => unknown;
  /** None is empty. */
  readonly chunks: readonly Chunk[];
  /** The last value of each chunk, so that finding a chunk touches only this array. */
  readonly lasts: readonly SortValue[];
  /** How many rows come before each chunk, and then how many there are. */
  readonly starts: Int32Array;
}

type KeyAt = (slot: number) => TableKey;

const MAX_CHUNK = 512;

/** Makes the next version of a sorted index. */
export class SortedEditor {
  readonly #name: string;
  readonly #valueOf: SortedIndex["valueOf"];
  readonly #keyAt: KeyAt;
  readonly #original: SortedIndex | undefined;
  /** Chunks that were made for this version, and so can be changed in place. */
  readonly #own = new Set<Chunk>();
  #chunks: Chunk[];
  #lasts: SortValue[];
  /** Each chunk's length. */
  #sizes: number[] | undefined;

  /** `keyAt` gives the key of each slot, which orders rows of equal value. */
  constructor(
    name: string,
    valueOf: SortedIndex["valueOf"],
    keyAt: KeyAt,
    original?: SortedIndex,
  ) {
    this.#name = name;
    this.#valueOf = valueOf;
    this.#keyAt = keyAt;
    this.#original = original;
    this.#chunks = original?.chunks as Chunk[] ?? [];
    this.#lasts = original?.lasts as SortValue[] ?? [];
  }

  /** `undefined` stands for no row. */
  replace(slot: number, old: unknown, row: unknown): void {
    const before = old === undefined ? undefined : sortValueOf(this.#name, this.#valueOf, old);
    const after = row === undefined ? undefined : sortValueOf(this.#name, this.#valueOf, row);
    if (
      before === undefined || after === undefined ? before === after : compare(before, after) === 0
    ) return;
    if (!this.#sizes) this.#begin();
    if (before !== undefined) this.#remove(before, slot);
    if (after !== undefined) this.#insert(after, slot);
  }

  finish(): SortedIndex {
    if (this.#original && !this.#sizes) return this.#original;
    const sizes = this.#sizes ?? [];
    const starts = new Int32Array(sizes.length + 1);
    for (let i = 0; i < sizes.length; i++) starts[i + 1] = starts[i] + sizes[i];
    return { valueOf: this.#valueOf, chunks: this.#chunks, lasts: this.#lasts, starts };
  }

  #begin(): void {
    const starts = this.#original?.starts;
    this.#chunks = this.#chunks.slice();
    this.#lasts = this.#lasts.slice();
    this.#sizes = this.#chunks.map((_, i) => starts![i + 1] - starts![i]);
  }

  #insert(value: SortValue, slot: number): void {
    const count = this.#chunks.length;
    const at = findChunk(this.#chunks, this.#lasts, this.#keyAt, value, this.#keyAt(slot));
    // Rows that come in order fill each chunk to the brim.
    if (at === count && (count === 0 || this.#sizes![count - 1] >= MAX_CHUNK)) {
      return this.#splice(at, 0, { values: [value], slots: [slot] });
    }
    const into = Math.min(at, count - 1);
    const { values, slots } = this.#ownChunk(into);
    if (at === count) {
      values.push(this.#lasts[into] = value);
      slots.push(slot);
    } else {
      const place = findInChunk(this.#chunks[at], this.#keyAt, value, this.#keyAt(slot));
      values.splice(place, 0, value);
      slots.splice(place, 0, slot);
    }
    if (++this.#sizes![into] <= MAX_CHUNK) return;
    const half = (from: number, to?: number): Chunk => ({
      values: values.slice(from, to),
      slots: slots.slice(from, to),
    });
    this.#splice(into, 1, half(0, MAX_CHUNK / 2), half(MAX_CHUNK / 2));
  }

  #remove(value: SortValue, slot: number): void {
    const at = findChunk(this.#chunks, this.#lasts, this.#keyAt, value, this.#keyAt(slot));
    const place = at < this.#chunks.length
      ? findInChunk(this.#chunks[at], this.#keyAt, value, this.#keyAt(slot))
      : 0;
    if (this.#chunks[at]?.slots[place] !== slot) {
      throw new TypeError(
        `The sorted index ${
          show(this.#name)
        } gave another value for a row than before. It must depend on the row alone`,
      );
    }
    const { values, slots } = this.#ownChunk(at);
    values.splice(place, 1);
    slots.splice(place, 1);
    if (--this.#sizes![at] === 0) return this.#splice(at, 1);
    this.#lasts[at] = values[values.length - 1];
    // Or a table whose values keep moving would end with one row in each chunk.
    const left = at > 0 ? at - 1 : 0;
    const [a, b] = [this.#chunks[left], this.#chunks[left + 1]];
    if (!b || this.#sizes![left] + this.#sizes![left + 1] > MAX_CHUNK / 2) return;
    this.#splice(left, 2, { values: a.values.concat(b.values), slots: a.slots.concat(b.slots) });
  }

  #ownChunk(at: number): Chunk {
    const chunk = this.#chunks[at];
    if (this.#own.has(chunk)) return chunk;
    this.#own.add(this.#chunks[at] = { values: chunk.values.slice(), slots: chunk.slots.slice() });
    return this.#chunks[at];
  }

  #splice(at: number, count: number, ...chunks: Chunk[]): void {
    for (const gone of this.#chunks.splice(at, count, ...chunks)) this.#own.delete(gone);
    for (const chunk of chunks) this.#own.add(chunk);
    this.#lasts.splice(at, count, ...chunks.map(({ values }) => values[values.length - 1]));
    this.#sizes!.splice(at, count, ...chunks.map(({ slots }) => slots.length));
  }
}

/** Returns nothing for a row that the index leaves out. */
export function sortValueOf(
  name: string,
  valueOf: SortedIndex["valueOf"],
  row: unknown,
): SortValue | undefined {
  const value = valueOf(row);
  if (isSortValue(value)) return value;
  if (value === undefined || (Array.isArray(value) && value.includes(undefined))) return undefined;
  throw new TypeError(
    `The sorted index ${show(name)} gave ${describe(value)}, which cannot be ordered`,
  );
}

/** The first chunk whose last row is not before this one. */
export function findChunk(
  chunks: readonly Chunk[],
  lasts: readonly SortValue[],
  keyAt: KeyAt,
  value: SortValue,
  key: TableKey,
): number {
  let low = 0;
  let high = chunks.length;
  // The last chunk is tried first, for rows that come in order.
  for (let middle = high - 1; low < high; middle = (low + high) >> 1) {
    const order = compare(lasts[middle], value) ||
      compare(keyAt(chunks[middle].slots.at(-1)!), key);
    if (order < 0) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The first place whose row is not before this one. */
export function findInChunk(
  { values, slots }: Chunk,
  keyAt: KeyAt,
  value: SortValue,
  key: TableKey,
): number {
  let low = 0;
  let high = values.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if ((compare(values[middle], value) || compare(keyAt(slots[middle]), key)) < 0) {
      low = middle + 1;
    } else high = middle;
  }
  return low;
}
