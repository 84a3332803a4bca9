// What a flight leaves behind, in memory and in the shared tier.
import type { Outcome, Verdict } from "../../backend/cache_backend.ts";
import { ignore, within } from "../../base/wait.ts";
import type { Call } from "../call.ts";
import type { Engine } from "../engine.ts";
import type { Claim } from "../shared/shared_tier.ts";
import { keepBriefly } from "./doubt.ts";
import type { Flight } from "./flight.ts";
import { replaceOlder, settleLocally } from "./overlap.ts";
import { loadTimedOut } from "../../base/errors.ts";

export async function storeResult(
  cache: Engine,
  call: Call,
  flight: Flight,
  claim: Claim | undefined,
  { value, force }: { value: unknown; force?: boolean },
): Promise<void> {
  const { meter, rules, shared } = cache;
  let admitted = rules.admits(call, value);
  if (admitted instanceof Promise) {
    // The key is still claimed, so a `cacheIf` that never settles must not be waited for without end.
    const { timeoutMs } = cache.settings;
    admitted = await within(cache.clock, timeoutMs, admitted, () => loadTimedOut(timeoutMs))
      .catch((error) => !!meter.report("callback", error));
  }
  const entry = admitted &&
    rules.entryForResult(call, flight.target.tagMarks, value);
  // With a ttl of 0 there is nothing to store, but a refresh must still be rid of the old value.
  if (!entry && admitted && force) return await dropOld(cache, flight, claim, true);
  if (!entry) return await keepOld(cache, flight, claim, "unshared");
  cache.retries.succeeded(call.key);
  flight.old = entry;
  if (flight.isInDoubt) keepBriefly(entry, cache.clock.monotonic(), cache.settings.graceMs);

  let plain: Uint8Array | undefined;
  try {
    if (claim?.isMine && !flight.isInDoubt) plain = shared!.encode(entry);
  } catch (error) {
    meter.report("encode", error);
  }
  // Even with nothing to write, the commit tells of an invalidation that we have yet to hear of.
  const verdict: Verdict | undefined = claim &&
    await shared!.commit(claim, plain ? { entry, plain, replace: force } : { outcome: "unshared" })
      .catch((error) => cache.outage(error));
  if (!force) {
    if (verdict === "changed") return;
    if (!flight.change) cache.putInMemory(entry);
    return void meter.sets++;
  }

  // A refresh must also be rid of the value before it, everywhere.
  const isStored = verdict !== "changed" ||
    await replaceOlder(cache, flight, claim!, entry, plain).catch(async (error) => {
      await cache.invalidateOthers(call.key);
      return !!cache.outage(error);
    });
  settleLocally(cache, flight, isStored ? entry : undefined);
  if (isStored) meter.sets++;
  if (verdict === "changed" || (verdict === "held" && plain)) cache.announceHere(call.key);
  else await cache.invalidateOthers(call.key);
  // If we have left that to a later refresh, an older value can be read until that one has ended.
  await flight.overtakenBy?.result;
}

/** Never rejects. */
export async function storeFailure(
  cache: Engine,
  flight: Flight,
  claim: Claim | undefined,
  { error, force }: { error: unknown; force?: boolean },
): Promise<void> {
  const timedOut = flight.signal.aborted && error === flight.signal.reason;
  if (timedOut || cache.rules.isTransient(error)) {
    return await keepOld(cache, flight, claim, "failed");
  }
  await dropOld(cache, flight, claim, (!!flight.old || !!force) && flight.change !== "invalidate");
}

async function dropOld(
  cache: Engine,
  flight: Flight,
  claim: Claim | undefined,
  invalidates: boolean,
): Promise<void> {
  flight.old = undefined;
  if (invalidates) await cache.change("invalidate", flight.target.key);
  if (claim) cache.shared!.release(claim, "unshared");
}

/** A load has brought nothing to replace the old value with. */
async function keepOld(
  cache: Engine,
  flight: Flight,
  claim: Claim | undefined,
  outcome: Outcome,
): Promise<void> {
  const { retries, shared, settings: { idleMs } } = cache;
  const { old } = flight;
  if (old) {
    const firstMs = idleMs ? Math.min(1000, Math.max(100, old.ttlMs)) : undefined;
    retries.failed(
      old.key,
      cache.clock.monotonic(),
      outcome === "failed" ? "error" : "refusal",
      firstMs,
    );
  }
  if (old && idleMs && !flight.change) {
    cache.neverDie!.prolong(old, retries.nextAt(old.key));
    // It is kept in the shared tier too, for processes that have yet to start. Only an entry that
    // was there under the claim's tokens is known not to have been invalidated.
    if (claim?.isMine && String(claim.entry?.tagMarks) === String(flight.target.tagMarks)) {
      const write = async (): Promise<unknown> =>
        await shared!.commit(claim, {
          entry: old,
          plain: shared!.encode(old),
          outcome,
          // An overlapping refresh may have replaced the entry under the same tokens.
          unchanged: "the marks and the entry",
        });
      await write().catch(ignore);
    }
  }
  if (claim) shared!.release(claim, outcome);
}
