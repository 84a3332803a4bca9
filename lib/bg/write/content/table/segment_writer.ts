import { Buffer } from "node:buffer";
import { randomUUID } from "node:crypto";
import type { Serializer } from "../../../../codec/serializer.ts";
import type { TableKey } from "../../../../table/table.ts";
import type { Segment } from "../../../table/manifest.ts";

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

/** Cuts rows into the parts that bg/table/parts.ts reads. */
export class SegmentWriter {
  readonly #serializer: Serializer;
  readonly #id: string;
  readonly #parts: Promise<Uint8Array>[] = [];
  #buffer = Buffer.allocUnsafe(1024);
  #used = 0;
  #keys: TableKey[] = [];
  #lengths: number[] = [];
  #headerBytes = 0;
  #bytes = 0;

  constructor(serializer: Serializer, id: string) {
    this.#serializer = serializer.forParts();
    this.#id = id;
  }

  /** Without `row`, the key is removed. The bytes are copied, since a codec may reuse its buffer. */
  add(key: TableKey, row?: Uint8Array): void {
    const length = row?.length ?? 0;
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

  async finish(since: number, until: number): Promise<WrittenSegment> {
    this.#cut();
    const parts = await Promise.all(this.#parts);
    const storedBytes = parts.reduce((sum, { length }) => sum + length, 0);
    const segment = {
      id: this.#id,
      parts: parts.length,
      bytes: this.#bytes,
      storedBytes,
      since,
      until,
    };
    return { segment, parts };
  }

  #cut(): void {
    if (this.#keys.length === 0) return;
    const header = Buffer.from(`${JSON.stringify([this.#keys, this.#lengths])}\n`);
    const plain = Buffer.concat([header, this.#buffer.subarray(0, this.#used)]);
    const packing = this.#serializer.pack(plain, `${this.#id}.${this.#parts.length}`);
    // A load that fails halfway never waits for it.
    packing.catch(() => {});
    this.#parts.push(packing);
    [this.#keys, this.#lengths, this.#used, this.#headerBytes] = [[], [], 0, 0];
  }
}
