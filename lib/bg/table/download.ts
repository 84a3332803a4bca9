import { concurrently } from "../../base/concurrently.ts";
import { LastgoodError } from "../../base/errors.ts";
import { unwrap } from "../../codec/envelope.ts";
import type { Segment, SegmentParts, SegmentSource } from "./manifest.ts";

/** Resolves to nothing if the part is missing. */
export type PartSource = (segment: Segment, index: number) => Promise<Uint8Array | undefined>;

/** Enough to fill a link, and few enough that other calls on the connection are not kept waiting. */
export const PARTS_AT_ONCE = 4;
/** Segments up to this size are all asked for at once, so that a long chain costs one round trip. */
const SMALL_BYTES = 64 * 1024;
const LARGE_AT_ONCE = 2;

/** Reads a segment's parts through `read`. Rejects with `NOT_FOUND` or `DAMAGED`. */
export function sourceOf(read: PartSource): SegmentSource {
  return (segment) => concurrently(segment.parts, PARTS_AT_ONCE, (i) => readPart(read, segment, i));
}

export async function readPart(
  read: PartSource,
  segment: Segment,
  index: number,
): Promise<Uint8Array> {
  const part = await read(segment, index);
  if (!part) {
    throw new LastgoodError("NOT_FOUND", `The part ${segment.id}.${index} of the table is missing`);
  }
  unwrap(part);
  return part;
}

/** Takes what it can from `atHand`. Smaller segments come first, since they are the first to expire. */
export async function download(
  segments: readonly Segment[],
  source: SegmentSource,
  ...atHand: (SegmentParts | undefined)[]
): Promise<SegmentParts> {
  const found = new Map(segments.map(({ id }) => [id, partsAtHand(id, atHand)!]));
  const missing = segments.filter(({ id }) => !found.get(id))
    .sort((a, b) => a.storedBytes - b.storedBytes);
  if (missing.length === 0) return found;
  const fetch = async (segment: Segment): Promise<unknown> =>
    found.set(segment.id, await source(segment));
  const large = missing.filter(({ storedBytes }) => storedBytes > SMALL_BYTES);
  await Promise.all([
    ...missing.slice(0, missing.length - large.length).map(fetch),
    concurrently(large.length, LARGE_AT_ONCE, (i) => fetch(large[i])),
  ]);
  return found;
}

export function partsAtHand(
  id: string,
  atHand: (SegmentParts | undefined)[],
): readonly Uint8Array[] | undefined {
  return atHand.find((each) => each?.has(id))?.get(id);
}
