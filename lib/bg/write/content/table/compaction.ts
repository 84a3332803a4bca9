// What to merge so that a table's chain of deltas stays short and small. These are pure functions.
import { fromNothing, type Manifest, type Merge, type Segment } from "../../../table/manifest.ts";
import { KEY_BYTES } from "./segment_writer.ts";

export type Range = Pick<Merge, "since" | "until">;

/** With more deltas than this, older ones are merged. */
const MAX_DELTAS = 24;
/** The newest stay as they are, so that a running reader downloads only what it lacks. */
const RECENT_DELTAS = 12;
/** A new base is begun when a new reader would download this much more than the table holds. */
const MAX_OVERHEAD = 0.35;
/** Lower, since readers hold the rows of deltas as objects, which take several times the memory. */
const MAX_PACKED_OVERHEAD = 0.1;
const SLACK_BYTES = 16 * 1024;

/** The range of a new base, if one is due. */
export function dueBase(manifest: Manifest): Range | undefined {
  const needed = fromNothing(manifest);
  // Rows that are only added make no download larger than it must be, but they are not packed yet.
  const expected = Math.min(tableBytes(manifest), manifest.packed ? manifest.base.bytes : Infinity);
  const isDue = sizeOf(needed) > expected + spareBytes(manifest);
  return isDue ? { since: 0, until: needed.at(-1)!.until } : undefined;
}

/** The deltas that are due to be merged, if any. It leaves alone what a merge in the background covers. */
export function dueDeltas(manifest: Manifest, maxBytes = Infinity): Range | undefined {
  const { base, merging } = manifest;
  const deltas = manifest.deltas.filter(({ until }) => until > (merging ?? base).until);
  if (deltas.length <= MAX_DELTAS) return undefined;
  // Small ones first, and a larger one only once they come near its size. So a row is merged again
  // only a few times.
  const end = deltas.length - RECENT_DELTAS;
  let start = end - (MAX_DELTAS - RECENT_DELTAS) / 2;
  for (let bytes = sizeOf(deltas.slice(start, end)); start > 0; start--) {
    if (deltas[start - 1].bytes > 2 * bytes || (bytes += deltas[start - 1].bytes) > maxBytes) break;
  }
  return { since: deltas[start].since, until: deltas[end - 1].until };
}

/** The segments that go into a merge, oldest first. */
export function segmentsIn(manifest: Manifest, { since, until }: Range): Segment[] {
  return fromNothing(manifest).filter((each) => each.until > since && each.until <= until);
}

/** The manifest with a merged segment in the place of those that went into it. */
export function withMerged(manifest: Manifest, merged: Segment): Manifest {
  const { deltas } = manifest;
  if (merged.since === 0) return { ...manifest, base: merged };
  const before = deltas.filter(({ until }) => until <= merged.since);
  const after = deltas.filter(({ until }) => until > merged.until);
  return { ...manifest, deltas: [...before, merged, ...after] };
}

/** Deltas that the base covers only serve running readers, and only while they are the cheaper way. */
export function withoutOldDeltas(manifest: Manifest): Manifest {
  let { deltas } = manifest;
  while (
    deltas[0]?.until <= manifest.base.until &&
    (deltas.length > RECENT_DELTAS || sizeOf(deltas) > spareBytes(manifest))
  ) deltas = deltas.slice(1);
  return { ...manifest, deltas };
}

/** The merged segment, and a note that describes it, which is stored once the merge is complete. */
export function segmentsOfMerge(merge: Merge | undefined): [merged: string, note: string] | [] {
  return merge ? [merge.id, `${merge.id}n`] : [];
}

export function sizeOf(segments: readonly Segment[]): number {
  return segments.reduce((total, { bytes }) => total + bytes, 0);
}

function tableBytes({ bytes, rows }: Manifest): number {
  return bytes + KEY_BYTES * rows;
}

function spareBytes(manifest: Manifest): number {
  return (manifest.packed ? MAX_PACKED_OVERHEAD : MAX_OVERHEAD) * tableBytes(manifest) +
    SLACK_BYTES;
}
