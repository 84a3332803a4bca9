import { Pacer } from "../../../../base/pacer.ts";
import type { Serializer } from "../../../../codec/serializer.ts";
import { KeySet } from "../../../../table/key_set.ts";
import { storedKeyOf } from "../../../../table/table_set.ts";
import type { TableKey } from "../../../../table/table.ts";
import type { Manifest, Merge, SegmentParts } from "../../../table/manifest.ts";
import { latestRows } from "../../../table/parts.ts";
import { segmentsIn } from "./compaction.ts";
import { SegmentWriter, type WrittenSegment } from "./segment_writer.ts";

/** Writes the segments that a merge covers as one. */
export async function mergeSegments(
  serializer: Serializer,
  merge: Merge,
  { manifest, parts }: { manifest: Manifest; parts: SegmentParts },
  signal: AbortSignal,
): Promise<WrittenSegment> {
  const isBase = merge.since === 0;
  const writer = new SegmentWriter(serializer, merge.id, isBase ? manifest.packed : undefined);
  const [pacer, replaced] = [new Pacer(), new KeySet()];
  const check = (): void => signal.throwIfAborted();
  const pause = (): Promise<void> => (check(), writer.packing.then(() => pacer.pause()));
  const base = isBase && manifest.packed
    ? await (await import("../../../table/packed_base.ts")).openBase(serializer, manifest, parts, {
      freeze: false,
      check,
    })
    : undefined;

  const segments = segmentsIn(manifest, merge);
  for await (const rows of latestRows(serializer, segments, base?.rest ?? parts, replaced)) {
    const { body, keys, starts, lengths } = rows;
    check();
    for (let i = 0; i < keys.length; i++) {
      if (lengths[i] >= 0) writer.add(keys[i], body.subarray(starts[i], starts[i] + lengths[i]));
      // A base has nothing before it to remove from.
      else if (!isBase) writer.add(keys[i]);
      if (pacer.step()) await pause();
    }
  }

  for (const [table, packedParts] of base?.packed ?? []) {
    for (const { size, keyAt, rows, hashes, lengths } of packedParts) {
      for (let at = 0; at < size; at++) {
        const key = keyAt(at) as TableKey;
        if (!replaced.has(table ? storedKeyOf(table, key) : key)) {
          writer.addPacked(table, {
            key,
            row: rows.read(at),
            hash: hashes[at],
            length: lengths[at],
          });
        }
        if (pacer.step(lengths[at])) await pause();
      }
    }
  }
  return await writer.finish(merge.since, merge.until);
}
