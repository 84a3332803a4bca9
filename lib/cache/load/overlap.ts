// Refreshes of one key that overlap. The later one has taken the key's lock, so the earlier one cannot
// commit as usual. But its caller has just written to the source, and must not read the value from
// before that, even if the later refresh is slow or fails.
import { KEY_MARK } from "../../backend/cache_backend.ts";
import type { Engine } from "../engine.ts";
import type { Entry } from "../memory/entry.ts";
import type { Claim } from "../shared/shared_tier.ts";
import type { Flight } from "./flight.ts";

/**
 * For a refresh whose commit was refused. Resolves to whether its entry was stored after all. It leaves
 * the marks as they are, so that the later refresh can still commit.
 */
export async function replaceOlder(
  cache: Engine,
  { target }: Flight,
  claim: Claim,
  entry: Entry,
  plain: Uint8Array | undefined,
): Promise<boolean> {
  const shared = cache.shared!;
  const write = { entry, plain, unchanged: "the marks and the entry" } as const;
  const isStored = !!plain && await shared.commit({ ...claim, isMine: false }, write) === "held";
  if (!isStored) {
    // With a new token, the key has been overwritten or invalidated, and the old entry is void.
    // Otherwise it was only expired, or another refresh of unknown age has done what we tried.
    const { tokens } = (await shared.claim(target, {}))!;
    if (tokens[KEY_MARK].split("@")[0] !== claim.tokens[KEY_MARK].split("@")[0]) return false;
    await shared.free(target.key);
  }
  await cache.announce(target.key);
  return isStored;
}

/** Leaves nothing in this process from before the refresh began. `entry` is its result, if that may be kept. */
export function settleLocally(cache: Engine, flight: Flight, entry: Entry | undefined): void {
  const { flights, memory, shared } = cache;
  const [{ key }, { change }] = [flight.target, flight];
  // What memory has is newer then. With a shared tier it may have been read from there since.
  if (flight.isOvertaken || (change === "invalidate" && !shared)) return;
  const kept = change ? undefined : entry;
  flights.refreshed(flight, kept);
  if (kept) cache.putInMemory(kept);
  else memory.delete(key);
}
