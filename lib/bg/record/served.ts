import { type DatasetRecord, entriesOf, type Entry } from "./record.ts";

type Versions = Pick<DatasetRecord, "pin" | "latest" | "earlier">;

/**
 * The version that a reader should hold. Mirrors, snapshots, status and the command all ask here.
 * `trial` is the id of the roll-out in which this reader has a place, if any.
 */
export function servedEntry(record: Versions, trial?: number): Entry | undefined {
  const isTrying = trial !== undefined && trial === record.pin?.rollout?.id;
  return (isTrying ? candidateOf(record) : undefined) ?? pinnedEntry(record) ?? record.latest;
}

/** The version that readers are held to: by an operator, or as the stable one. */
export function pinnedEntry({ pin }: Pick<DatasetRecord, "pin">): Entry | undefined {
  return pin?.entry;
}

export function isPinnedByOperator({ pin }: Pick<DatasetRecord, "pin">): boolean {
  return !!pin?.entry && !pin.isAutomatic;
}

/** The version that is being rolled out, if it is stored. */
export function candidateOf(record: Versions): Entry | undefined {
  const version = record.pin?.rollout?.version;
  return version === undefined
    ? undefined
    : entriesOf(record).find((each) => each.version === version);
}

/** Whether the latest content has halted or was rejected, and so does not go out. */
export function isLatestBlocked({ pin, latest }: Pick<DatasetRecord, "pin" | "latest">): boolean {
  return !!latest && !!pin?.blocked?.includes(latest.hash);
}

export function wasServed({ pin }: Pick<DatasetRecord, "pin">, { version }: Entry): boolean {
  return !pin?.unserved?.includes(version);
}

/** The versions that a reader may go back to if it cannot use `from`, newest first. */
export function fallbacksOf(record: Versions, from: Entry): Entry[] {
  const newest = servedEntry(record)?.version ?? 0;
  return entriesOf(record).filter((entry) =>
    entry.version <= newest && entry.version < from.version && entry.hash !== from.hash &&
    wasServed(record, entry)
  );
}

/** When the served version turns stale, given when it would without a roll-out to wait for. */
export function staleAtDespiteRollout(
  { pin }: Pick<DatasetRecord, "pin">,
  staleAt: number,
): number {
  const rollout = pin?.rollout;
  return rollout && staleAt >= rollout.freshAt ? Math.max(staleAt, rollout.dueAt) : staleAt;
}
