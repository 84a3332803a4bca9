import type { Serializer } from "../../../../codec/serializer.ts";
import {
  fromNothing,
  type Manifest,
  type Segment,
  type SegmentParts,
} from "../../../table/manifest.ts";
import { latestRows } from "../../../table/parts.ts";
import { KEY_BYTES, SegmentWriter } from "./segment_writer.ts";

/** With more deltas than this, older ones are merged. */
const MAX_DELTAS = 24;
/** The newest stay as they are, so that a running reader downloads only what it lacks. */
const RECENT_DELTAS = 12;
/** A new reader may have to download this much more than the table holds, before a new base is written. */
const MAX_OVERHEAD = 0.5;
const SLACK_BYTES = 16 * 1024;

/** Keeps the chain of a new version short and small. It adds what it writes to `parts`. */
export async function compact(
  serializer: Serializer,
  manifest: Manifest,
  parts: Map<string, readonly Uint8Array[]>,
  { stamp, signal }: { stamp: number; signal: AbortSignal },
): Promise<Manifest> {
  async function merge(segments: readonly Segment[], since: number): Promise<Segment> {
    const writer = new SegmentWriter(serializer, stamp);
    for await (
      const { body, keys, starts, lengths } of latestRows(
        serializer,
        segments,
        parts as SegmentParts,
      )
    ) {
      signal.throwIfAborted();
      keys.forEach((key, i) => {
        if (lengths[i] >= 0) writer.add(key, body.subarray(starts[i], starts[i] + lengths[i]));
        // A base has nothing before it to remove from.
        else if (since > 0) writer.add(key);
      });
    }
    const written = await writer.finish(since, segments.at(-1)!.until);
    parts.set(written.segment.id, written.parts);
    return written.segment;
  }

  let { base, deltas } = manifest;
  const tableBytes = manifest.bytes + KEY_BYTES * manifest.rows;
  const spareBytes = MAX_OVERHEAD * tableBytes + SLACK_BYTES;
  if (sum(fromNothing(manifest)) > tableBytes + spareBytes) {
    base = await merge(fromNothing(manifest), 0);
  }
  // Deltas that the base covers only serve running readers, and only while they are the cheaper way.
  while (
    deltas[0]?.until <= base.until && (deltas.length > RECENT_DELTAS || sum(deltas) > spareBytes)
  ) {
    deltas = deltas.slice(1);
  }
  if (deltas.length > MAX_DELTAS) {
    // Small ones first, and a larger one only once they come near its size. So a row is merged again
    // only a few times, and a small change never has to rewrite a large delta.
    const end = deltas.length - RECENT_DELTAS;
    let start = end - (MAX_DELTAS - RECENT_DELTAS) / 2;
    while (start > 0 && deltas[start - 1].bytes <= 2 * sum(deltas.slice(start, end))) start--;
    deltas = deltas.toSpliced(
      start,
      end - start,
      await merge(deltas.slice(start, end), deltas[start].since),
    );
  }
  return { ...manifest, base, deltas };
}

function sum(segments: readonly Segment[]): number {
  return segments.reduce((total, { bytes }) => total + bytes, 0);
}
