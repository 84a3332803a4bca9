import type { DatasetRecord } from "./record.ts";

type Origin = DatasetRecord["origin"];
type Marked = Pick<DatasetRecord, "origin" | "pin" | "latest">;

const MAX_FORMER_IDS = 16;

/**
 * Whether a snapshot is of the same fleet as a live record. A wipe can give a dataset a new origin.
 * So two origins count as the same if they share a former id, or if the live one began at the same
 * address after the snapshot was taken.
 */
export function isSameFleet(live: Pick<Marked, "origin">, saved: Marked): boolean {
  const [ours, theirs] = [live.origin, saved.origin];
  if (!ours || !theirs || shareAnId(ours, theirs)) return true;
  const savedAt = Math.max(saved.latest?.stamp ?? 0, saved.pin?.stamp ?? 0);
  return ours.place === theirs.place && ours.stamp >= savedAt;
}

/** Proof that two origins are of one fleet. An equal address is not, since staging may use it too. */
export function shareAnId(a: Origin, b: Origin): boolean {
  return !!a && !!b && idsOf(a).some((id) => idsOf(b).includes(id));
}

/**
 * The later of two origins of one fleet, with the other among its former ids. Without those ids:
 * 1. A reader saves version 2 under origin A, and restarts.
 * 2. Redis is wiped, and a new writer makes origin B.
 * 3. A writer that had missed version 2 puts back version 1, under B.
 * 4. The reader takes its snapshot for another fleet's, and goes back to version 1.
 */
export function joinOrigins(a: Origin, b: Origin): Origin {
  if (!a || !b) return a ?? b;
  const [later, earlier] = b.stamp > a.stamp ? [b, a] : [a, b];
  const ids = [...new Set([later.id, earlier.id, ...idsOf(later), ...idsOf(earlier)])];
  return ids.length > 1 ? { ...later, formerIds: ids.slice(1, 1 + MAX_FORMER_IDS) } : later;
}

function idsOf({ id, formerIds = [] }: NonNullable<Origin>): string[] {
  return [id, ...formerIds];
}
