// A part is a line of JSON, `[keys, lengths]`, and then the encoded rows. A length of -1 is a removal.
import { Buffer } from "node:buffer";
import { randomUUID } from "node:crypto";
import { splitLine, textOf } from "../../base/bytes.ts";
import type { Decoding } from "../../codec/traits.ts";
import { damaged } from "../../codec/envelope.ts";
import type { Serializer } from "../../codec/serializer.ts";
import type { Segment, SegmentParts } from "./manifest.ts";
import type { TableKey } from "../../table/table.ts";

/** Small enough to decode, or for Redis to hash, in a few milliseconds. */
const PART_BYTES = 256 * 1024;
/** What a key is counted as in a segment's size, so that removals weigh something too. */
export const KEY_BYTES = 8;

export interface WrittenSegment {
  readonly segment: Segment;
  readonly parts: readonly Uint8Array[];
}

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

  constructor(serializer: Serializer, stamp: number) {
    this.#serializer = serializer.forParts();
    this.#id = `${stamp}-${randomUUID().slice(0, 6)}`;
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

/** Of one part, the keys that no later segment has. `starts` are offsets into `body`. */
export interface Rows {
  readonly codec: Decoding;
  readonly body: Uint8Array;
  readonly keys: TableKey[];
  readonly starts: number[];
  readonly lengths: number[];
}

/**
 * The last state of each key in these segments, a part at a time. Going from the newest back, a row
 * that has since been replaced is never decoded, and so cannot be refused either.
 */
export async function* latestRows(
  serializer: Serializer,
  oldestFirst: readonly Segment[],
  parts: SegmentParts,
): AsyncGenerator<Rows> {
  const opener = serializer.forParts();
  const seen = new Set<TableKey>();
  for (const { id } of oldestFirst.toReversed()) {
    const isOldest = id === oldestFirst[0].id;
    for (const [index, stored] of parts.get(id)!.entries()) {
      const { codec, plain } = await opener.open(stored, `${id}.${index}`);
      const [keys, lengths, body] = parsePart(plain);
      const rows: Rows = { codec, body, keys: [], starts: [], lengths: [] };
      for (let i = 0, start = 0; i < keys.length; start += Math.max(0, lengths[i++])) {
        if (seen.has(keys[i])) continue;
        if (!isOldest) seen.add(keys[i]);
        rows.keys.push(keys[i]);
        rows.starts.push(start);
        rows.lengths.push(lengths[i]);
      }
      yield rows;
    }
  }
}

function parsePart(plain: Uint8Array): [keys: TableKey[], lengths: number[], body: Uint8Array] {
  const [line, body] = splitLine(plain);
  try {
    const [keys, lengths]: [TableKey[], number[]] = JSON.parse(textOf(line));
    const sound = keys.length === lengths.length && keys.every(isTableKey) &&
      lengths.every((length) => Number.isInteger(length) && length >= -1) &&
      lengths.reduce((sum, length) => sum + Math.max(0, length), 0) === body.length;
    if (sound) return [keys, lengths, body];
  } catch {
    // Refused below, without the parser's message, which quotes the data.
  }
  throw damaged("they are not a part of a table");
}

export const MAX_KEY_LENGTH = 1024;

export function isTableKey(key: unknown): key is TableKey {
  return typeof key === "string" ? key.length <= MAX_KEY_LENGTH : Number.isFinite(key);
}
