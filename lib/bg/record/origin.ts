import type { DatasetRecord } from "./record.ts";

type Marked = Pick<DatasetRecord, "origin" | "pin" | "latest">;

/**
 * Whether a snapshot is of the same fleet as a live record. A wipe gives a dataset a new origin. So
 * an origin that began at the same address, after the snapshot was taken, counts as the same.
 */
export function isSameFleet(live: Pick<Marked, "origin">, saved: Marked): boolean {
  const [ours, theirs] = [live.origin, saved.origin];
  if (!ours || !theirs || ours.id === theirs.id) return true;
  const savedAt = Math.max(saved.latest?.stamp ?? 0, saved.pin?.stamp ?? 0);
  return ours.place === theirs.place && ours.stamp >= savedAt;
}
