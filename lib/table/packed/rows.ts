// The base of a packed table: its parts, and one hash table that finds a key's place in them.
import { Pacer } from "../../base/pacer.ts";
import { updateDigest } from "../row_hash.ts";
import type { TableKey } from "../table.ts";
import { check, fieldOf } from "./columns.ts";
import { MAX_PART_ROWS, PART_BITS } from "./format.ts";
import type { PackedPart } from "./part.ts";

const [BITS, MASK] = [PART_BITS, MAX_PART_ROWS - 1];
/** Places are 31-bit integers. */
const MAX_PARTS = 2 ** (31 - BITS) - 1;
const MAX_LOAD = 0.8;

/** It never changes. A row is built anew each time it is asked for. */
export class PackedRows {
  /** Of the segment that it was read from. */
  readonly id: string;
  readonly size: number;
  /** Every place is below this. A part that is not full leaves some unused. */
  readonly places: number;
  readonly #parts: readonly PackedPart[];
  readonly #onRow: ((row: unknown) => void) | undefined;
  /** Open addressing. A tag is 0 for an empty cell, or else 8 bits of a key's hash, which saves reading most keys. */
  readonly #tags: Uint8Array;
  readonly #cells: Int32Array;
  #bytes = 0;
  #digest = 0;

  /** `onRow` sees each row that is built. */
  static async of(
    id: string,
    parts: readonly PackedPart[],
    onRow?: (row: unknown) => void,
  ): Promise<PackedRows> {
    check(parts.length <= MAX_PARTS);
    const [rows, pacer] = [new PackedRows(id, parts, onRow), new Pacer()];
    for (let index = 0; index < parts.length; index++) {
      for (let from = 0; from < parts[index].size; from += 1024) {
        rows.#addKeys(index, from, Math.min(from + 1024, parts[index].size));
        if (pacer.isDue) await pacer.pause();
      }
    }
    return rows;
  }

  private constructor(id: string, parts: readonly PackedPart[], onRow?: (row: unknown) => void) {
    this.id = id;
    this.size = parts.reduce((sum, { size }) => sum + size, 0);
    this.places = parts.length << BITS;
    this.#parts = parts;
    this.#onRow = onRow;
    this.#tags = new Uint8Array(Math.ceil(this.size / MAX_LOAD) + 1);
    this.#cells = new Int32Array(this.#tags.length);
  }

  /** Of the encoded rows. */
  get bytes(): number {
    return this.#bytes;
  }

  get digest(): number {
    return this.#digest;
  }

  /** The place of a key, or -1. */
  find(key: TableKey): number {
    if (typeof key !== "number" && typeof key !== "string") return -1;
    const cell = this.#cellOf(key, hashOf(key));
    return this.#tags[cell] === 0 ? -1 : this.#cells[cell];
  }

  isUsed(place: number): boolean {
    return (place & MASK) < this.#parts[place >> BITS].size;
  }

  rowAt(place: number): unknown {
    const row = this.#parts[place >> BITS].rows.read(place & MASK);
    this.#onRow?.(row);
    return row;
  }

  keyAt(place: number): TableKey {
    const key = this.#parts[place >> BITS].keyAt(place & MASK) as TableKey;
    // As in a Map, the key -0 is 0.
    return key === 0 ? 0 : key;
  }

  hashAt(place: number): number {
    return this.#parts[place >> BITS].hashes[place & MASK];
  }

  lengthAt(place: number): number {
    return this.#parts[place >> BITS].lengths[place & MASK];
  }

  /** Returns a function that builds a row with only these fields, from their columns. */
  picker(names: readonly string[]): (place: number) => unknown {
    const template = Object.fromEntries(names.map((name) => [name, null as unknown]));
    const readers = this.#parts.map(({ rows }) => names.map((name) => fieldOf(rows, name)));
    return (place) => {
      const [row, fields] = [{ ...template }, readers[place >> BITS]];
      for (let i = 0; i < names.length; i++) row[names[i]] = fields[i](place & MASK);
      return row;
    };
  }

  #addKeys(index: number, from: number, to: number): void {
    const { keyAt, hashes, lengths } = this.#parts[index];
    let [bytes, digest] = [this.#bytes, this.#digest];
    for (let at = from; at < to; at++) {
      const key = keyAt(at) as TableKey;
      check(typeof key === "string" || Number.isFinite(key));
      const hash = hashOf(key);
      const cell = this.#cellOf(key, hash);
      check(this.#tags[cell] === 0);
      this.#tags[cell] = tagOf(hash);
      this.#cells[cell] = index << BITS | at;
      bytes += lengths[at];
      digest = updateDigest(digest, 0, hashes[at]);
    }
    [this.#bytes, this.#digest] = [bytes, digest];
  }

  /** The cell that has this key, or the empty one where it would go. */
  #cellOf(key: TableKey, hash: number): number {
    const tags = this.#tags;
    const tag = tagOf(hash);
    for (let cell = (hash >>> 1) % tags.length;; cell = cell + 1 === tags.length ? 0 : cell + 1) {
      if (tags[cell] === 0) return cell;
      if (tags[cell] !== tag) continue;
      const place = this.#cells[cell];
      if (this.#parts[place >> BITS].keyAt(place & MASK) === key) return cell;
    }
  }
}

const double = new Float64Array(1);
const halves = new Int32Array(double.buffer);
/** Keys may come from visitors, who must not be able to choose ones that collide. */
const SEED = Math.random() * 2 ** 32 | 0;

function hashOf(key: TableKey): number {
  let hash = SEED;
  if (typeof key === "string") {
    for (let i = 0; i < key.length; i++) hash = mix(hash ^ key.charCodeAt(i));
  } else {
    double[0] = key + 0;
    hash = mix(mix(mix(hash ^ halves[0])) ^ halves[1]);
  }
  return mix(hash);
}

function mix(word: number): number {
  const product = Math.imul(word ^ word >>> 16, 0x7feb352d);
  return product ^ product >>> 15;
}

function tagOf(hash: number): number {
  return Math.imul(hash, 0x9e3779b1) >>> 24 || 1;
}
