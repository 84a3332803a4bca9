import { Buffer } from "node:buffer";
import { randomUUID } from "node:crypto";
import type { Serializer } from "../../../../codec/serializer.ts";
import type { RowToPack } from "../../../../table/packed/packer.ts";
import { rowHash } from "../../../../table/row_hash.ts";
import { splitKey } from "../../../../table/table_set.ts";
import type { TableKey } from "../../../../table/table.ts";
import type { Segment } from "../../../table/manifest.ts";
import { PackedWriter } from "./packed_writer.ts";

/** Small enough to decode, or for Redis to hash, in a few milliseconds. */
const PART_BYTES = 256 * 1024;
/** What a key is counted as in a segment's size, so that removals weigh something too. */
export const KEY_BYTES = 8;

export interface WrittenSegment {
  readonly segment: Segment;
  readonly parts: readonly Uint8Array[];
}

/** `stamp` is that of the write, by which the collector tells an upload that is under way. */
export function newSegmentId(stamp: number): string {
  return `${stamp}-${randomUUID().slice(0, 6)}`;
}

/** Cuts rows into the parts that bg/table/parts.ts reads, or for a packed table's base into packed ones. */
export class SegmentWriter {
  readonly #serializer: Serializer;
  readonly #id: string;
  readonly #parts: Promise<Uint8Array>[] = [];
  readonly #packed = new Map<string, PackedWriter>();
  #packedBytes = 0;
  #buffer = Buffer.allocUnsafe(1024);
  #used = 0;
  #keys: TableKey[] = [];
  #lengths: number[] = [];
  #headerBytes = 0;
  #bytes = 0;

  /** `packed` names the tables to pack. A single table has the name "". */
  constructor(serializer: Serializer, id: string, packed: readonly string[] = []) {
    this.#serializer = serializer.forParts();
    this.#id = id;
    for (const name of packed) {
      const emit = (plain: Uint8Array): void => {
        this.#packedBytes += plain.length;
        this.#emit(plain);
      };
      this.#packed.set(name, new PackedWriter(this.#serializer, name, emit));
    }
  }

  /** Callers wait for this now and then, so that rows do not come faster than they are packed. */
  get packing(): Promise<unknown> {
    return Promise.all([...this.#packed.values()].map(({ packing }) => packing));
  }

  /** Without `row`, the key is removed. The bytes are copied, since a codec may reuse its buffer. */
  add(key: TableKey, row?: Uint8Array): void {
    const length = row?.length ?? 0;
    if (row && this.#packed.size > 0) {
      const [table, ownKey] = this.#packed.has("") ? ["", key] : splitKey(key);
      if (this.#packed.has(table)) {
        // Decoded, since columns must hold what the codec would give, and a loader may reuse its object.
        const value = this.#serializer.decode(Buffer.from(row));
        if (value === undefined) throw new TypeError("A row cannot be undefined");
        return this.addPacked(table, { key: ownKey, row: value, hash: rowHash(key, row), length });
      }
    }
    if (this.#headerBytes + this.#used + length > PART_BYTES) this.#cut();
    if (this.#used + length > this.#buffer.length) {
      this.#buffer = Buffer.concat([this.#buffer], 2 * this.#used + length);
    }
    if (row) this.#buffer.set(row, this.#used);
    this.#used += length;
    this.#keys.push(key);
    this.#lengths.push(row ? length : -1);
    this.#headerBytes += KEY_BYTES + (typeof key === "string" ? key.length : KEY_BYTES);
    this.#bytes += KEY_BYTES + length;
  }

  addPacked(table: string, row: RowToPack): void {
    this.#packed.get(table)!.add(row);
    this.#bytes += KEY_BYTES + row.length;
  }

  async finish(since: number, until: number): Promise<WrittenSegment> {
    for (const writer of this.#packed.values()) writer.cut();
    await this.packing;
    this.#cut();
    const parts = await Promise.all(this.#parts);
    const storedBytes = parts.reduce((sum, { length }) => sum + length, 0);
    const segment = {
      id: this.#id,
      parts: parts.length,
      bytes: this.#bytes,
      storedBytes,
      ...this.#packedBytes > 0 && { packedBytes: this.#packedBytes },
      since,
      until,
    };
    return { segment, parts };
  }

  #cut(): void {
    if (this.#keys.length === 0) return;
    const header = Buffer.from(`${JSON.stringify([this.#keys, this.#lengths])}\n`);
    this.#emit(Buffer.concat([header, this.#buffer.subarray(0, this.#used)]));
    [this.#keys, this.#lengths, this.#used, this.#headerBytes] = [[], [], 0, 0];
  }

  #emit(plain: Uint8Array): void {
    const compressing = this.#serializer.pack(plain, `${this.#id}.${this.#parts.length}`);
    // A load that fails halfway never waits for it.
    compressing.catch(() => {});
    this.#parts.push(compressing);
  }
}
