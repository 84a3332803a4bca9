import { concurrently } from "../../base/concurrently.ts";
import { LastgoodError } from "../../base/errors.ts";
import { unwrap } from "../../codec/envelope.ts";
import type { Segment, SegmentParts, SegmentSource } from "./manifest.ts";

/** Enough to fill a link, and few enough that other calls on the connection are not kept waiting. */
export const PARTS_AT_ONCE = 4;

/** Reads a segment's parts through `read`. Rejects with `NOT_FOUND` or `DAMAGED`. */
export function sourceOf(
  read: (segment: Segment, index: number) => Promise<Uint8Array | undefined>,
): SegmentSource {
  return (segment) =>
    concurrently(segment.parts, PARTS_AT_ONCE, async (index) => {
      const part = await read(segment, index);
      if (!part) {
        throw new LastgoodError(
          "NOT_FOUND",
          `The part ${segment.id}.${index} of the table is missing`,
        );
      }
      unwrap(part);
      return part;
    });
}

/** Takes what it can from `atHand`. The newest come first, since they are the first to be collected. */
export async function download(
  oldestFirst: readonly Segment[],
  source: SegmentSource,
  ...atHand: (SegmentParts | undefined)[]
): Promise<SegmentParts> {
  const segments = oldestFirst.toReversed();
  return new Map(
    await concurrently(segments.length, PARTS_AT_ONCE, async (i) => {
      const { id } = segments[i];
      return [id, partsAtHand(id, atHand) ?? await source(segments[i])] as const;
    }),
  );
}

export function partsAtHand(
  id: string,
  atHand: (SegmentParts | undefined)[],
): readonly Uint8Array[] | undefined {
  return atHand.find((each) => each?.has(id))?.get(id);
}
