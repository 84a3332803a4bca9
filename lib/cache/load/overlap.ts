// Refreshes of one key that overlap. The later one has taken the key's lock, so the earlier one cannot
// commit as usual. But its caller has just written to the source, and must not read the value from
// before that, even if the later refresh is slow or fails.
import type { Engine } from "../engine.ts";
import type { Entry } from "../memory/entry.ts";
import type { Claim } from "../shared/shared_tier.ts";
import type { Flight } from "./flight.ts";

/**
 * For a refresh whose commit was refused. Resolves to whether its entry was stored after all. If so,
 * the marks are as they were, so that the later refresh can still commit.
 */
export async function replaceOlder(
  cache: Engine,
  flight: Flight,
  claim: Claim,
  entry: Entry,
  plain: Uint8Array | undefined,
): Promise<boolean> {
  // A later refresh has its result, and gets rid of all that is older.
  if (flight.overtakenBy) return false;
  const { key } = flight.target;
  const write = { entry, plain, unchanged: "the marks and the entry" } as const;
  const isStored = !!plain &&
    await cache.shared!.commit({ ...claim, isMine: false }, write) === "held";
  // Otherwise something was written since our claim. It may come from a load that began before ours.
  await (isStored ? cache.announce(key) : cache.invalidateOthers(key));
  return isStored;
}

/** Leaves nothing in this process from before the refresh began. `entry` is its result, if that may be kept. */
export function settleLocally(cache: Engine, flight: Flight, entry: Entry | undefined): void {
  const { flights, memory, shared } = cache;
  const [{ key }, { change }] = [flight.target, flight];
  // What memory has is newer then. With a shared tier it may have been read from there since.
  if (flight.overtakenBy || (change === "invalidate" && !shared)) return;
  const kept = change ? undefined : entry;
  flights.refreshed(flight, kept);
  if (kept) cache.putInMemory(kept);
  else memory.delete(key);
}
