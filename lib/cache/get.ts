// The way of a call. `Engine.hit` answers a fresh entry in memory, and every other call comes here.
import type { Outcome, Reading } from "../backend/cache_backend.ts";
import { atMost } from "../base/wait.ts";
import type { Call, Subject } from "./call.ts";
import type { Engine } from "./engine.ts";
import { detach } from "./load/arguments.ts";
import { noteUse } from "./load/doubt.ts";
import type { Flight, Result } from "./load/flight.ts";
import { storeFailure, storeResult } from "./load/store.ts";
import type { Entry } from "./memory/entry.ts";
import type { Claim } from "./shared/shared_tier.ts";

/** A hit and a miss, from top to bottom. */
export async function get(cache: Engine, call: Call): Promise<unknown> {
  if (!cache.enabled) return await callThrough(call);
  const { clock, flights, meter, neverDie, rules, settings, shared } = cache;
  const { key } = call;
  const { softTimeoutMs } = settings;
  const softDeadline = softTimeoutMs === Infinity ? Infinity : clock.monotonic() + softTimeoutMs;

  // 1. Memory. A stale entry is served at once, and refreshed behind the caller.
  let old: Entry | undefined;
  // Asked first, to save a reading of the clock on the way to Redis.
  if (cache.memory.entries.has(key)) {
    const now = clock.monotonic();
    old = cache.readMemory(key, now);
    if (old && neverDie) neverDie.prolong(old, now);
    if (old && rules.serves(old, now)) return answer(cache, call, old, now, "memoryHits");
  }
  meter.memoryMisses++;

  const target = cache.targetOf(call);
  const kept = neverDie && detach(call);
  const release = call.hold?.();
  let flight = flights.joinable(key);
  try {
    if (flight?.isCalling) {
      throw new TypeError("Cannot wait for a cached function from inside its own call");
    }

    // 2. The shared tier, in one command with the other reads of this moment.
    let seen: Reading["tokens"] | "unreachable" | undefined;
    if (shared && !flight) {
      const read = shared.reads.get(target, "call");
      try {
        const now = await read.done;
        if (read.entry && rules.serves(read.entry, now)) {
          // What was invalidated during the read answers this call, and no later one.
          return read.changed
            ? cache.serve(read.entry, now, "otherHits")
            : answer(cache, call, read.entry, now, "otherHits");
        }
        seen = read.reading!.tokens;
      } catch (error) {
        seen = cache.outage(error) ?? "unreachable";
      }
      old = cache.readMemory(key, clock.monotonic()) ?? (read.changed ? undefined : read.entry);
      flight = flights.joinable(key);
    }

    // 3. An old entry answers if it still may, or if loads of this key keep failing.
    const now = clock.monotonic();
    old = flight?.old ?? old;
    if (old && rules.serves(old, now)) return answer(cache, call, old, now, "otherHits");
    if (old && rules.standsIn(old, now) && cache.retries.isFailing(key, now)) {
      return cache.serve(old, now, "otherHits");
    }

    // 4. A miss. One flight for the key claims it, loads it and commits it.
    call.signal?.throwIfAborted();
    flight ??= flights.start(target, old, true, (flight) => load(cache, call, flight, { seen }));
    flight.addCaller(call.signal);
  } finally {
    release?.();
  }

  // 5. The caller takes the flight's result, or the old entry if the load is slow or fails.
  let result: Result | undefined;
  if (softDeadline !== Infinity) {
    await atMost(
      clock,
      softDeadline - clock.monotonic(),
      flight.result.then((its) => result = its),
    );
    const found = result ? undefined : fallbackOf(cache, flight);
    if (found) result = { found };
  }
  result ??= await flight.result;
  const entry = "found" in result ? result.found : "error" in result ? result.fallback : undefined;
  if (kept && (entry || "value" in result)) neverDie.used(kept, clock.monotonic());
  if (entry) return cache.serve(entry, clock.monotonic(), "otherHits");
  meter.missed(key);
  noteUse(flight);
  return valueOf(result);
}

/** The inside of a flight: claim, load, commit. With `force`, it loads whatever is stored or being loaded. */
async function load(
  cache: Engine,
  call: Call,
  flight: Flight,
  { seen, force, isBackground }: {
    seen?: Reading["tokens"] | "unreachable";
    force?: boolean;
    isBackground?: boolean;
  },
): Promise<Result> {
  const { clock, retries, rules, settings, shared } = cache;
  const { key } = call;
  let release = call.hold?.();
  let claim: Claim | undefined;
  try {
    // The function never runs on its caller's stack.
    await undefined;
    // 1. Claim the key. If another process has it, wait for that load, and look again.
    let outcome: Outcome | undefined;
    while (shared && seen !== "unreachable") {
      const lock = force ? "always" : "if free";
      claim = await shared.claim(flight.target, { lock, seen, wantsEntry: true })
        .catch((error) => cache.outage(error));
      if (!claim) break;
      seen = claim.tokens;
      const now = clock.monotonic();
      if (claim.entry && !force) {
        const found = flight.old = cache.copyToMemory(claim.entry, flight.since, now);
        if (rules.serves(found, now) && !rules.isDue(found, now)) return { found };
      }
      if (claim.isMine || !claim.lock?.holder) break;
      // That load stored nothing. Queueing behind the next one would only add up their times.
      if (outcome) break;
      release?.();
      flight.startTimeout(settings.timeoutMs);
      outcome = await shared.waiters.wait(claim, flight.signal).catch((error) => {
        flight.signal.throwIfAborted();
        seen = cache.outage(error) ?? "unreachable";
        return claim = undefined;
      });
      release = call.hold?.();
      const found = outcome === "failed" && fallbackOf(cache, flight, isBackground);
      if (found) {
        retries.failed(key, clock.monotonic(), "error");
        return { found };
      }
    }

    // 2. Load.
    const startedAt = clock.monotonic();
    flight.startTimeout(settings.timeoutMs);
    const loading = flight.call((signal) => call.load({ signal, previous: flight.old?.value }));
    release?.();
    const failure = await loading.then(() => undefined, (error) => ({ error }));
    cache.meter.loaded(clock.monotonic() - startedAt, flight.isAbandoned ? undefined : failure);
    shared?.loadTook(clock.monotonic() - startedAt);

    // 3. Commit, unless the key was invalidated meanwhile.
    const value = await loading;
    await storeResult(cache, call, flight, claim, { value, force });
    return { value };
  } catch (error) {
    if (flight.isAbandoned) return { error };
    // With an old value or no caller, it may be that nobody else hears of this.
    if (flight.old || isBackground) cache.meter.report("load", error);
    await storeFailure(cache, flight, claim, { error, force });
    return { error, fallback: fallbackOf(cache, flight) };
  } finally {
    release?.();
    if (claim) shared!.release(claim);
  }
}

/** The old entry, if it may stand in for the flight's result. */
function fallbackOf(
  { clock, rules }: Engine,
  { fallback }: Flight,
  isBackground?: boolean,
): Entry | undefined {
  if (!fallback) return undefined;
  const now = clock.monotonic();
  const isStillServed = isBackground && fallback.lasts(now, rules.windowsOf(fallback).staleMs);
  return isStillServed || rules.standsIn(fallback, now) ? fallback : undefined;
}

function answer(
  cache: Engine,
  call: Call,
  entry: Entry,
  now: number,
  counter: "memoryHits" | "otherHits",
): unknown {
  if (cache.rules.isDue(entry, now) && now >= cache.retries.nextAt(call.key)) {
    refreshBehind(cache, call, entry);
  }
  cache.neverDie?.used(detach(call), now);
  return cache.serve(entry, now, counter);
}

function refreshBehind(cache: Engine, call: Call, old: Entry | undefined): Flight {
  const flight = cache.flights.joinable(call.key) ??
    cache.flights.start(
      cache.targetOf(call),
      old,
      false,
      (flight) => load(cache, detach(call), flight, { isBackground: true }),
    );
  flight.addCaller();
  return flight;
}

/** For `neverDie`. Resolves to when the key is due next, or to nothing if it has no entry to keep. */
export async function refreshIfDue(cache: Engine, call: Call): Promise<number | undefined> {
  const { rules, retries } = cache;
  const now = cache.clock.monotonic();
  if (!cache.enabled) return now + 1000;
  let entry = cache.readMemory(call.key, now);
  if (!entry || (rules.isDue(entry, now) && now >= retries.nextAt(call.key))) {
    const flight = refreshBehind(cache, call, entry);
    await flight.result;
    entry = flight.old;
  }
  return entry && Math.max(rules.dueAt(entry), retries.nextAt(call.key));
}

/** Loads now, whatever is cached or being loaded. */
export async function refresh(cache: Engine, call: Call): Promise<unknown> {
  if (!cache.enabled) {
    return (await Promise.all([callThrough(call), cache.change("invalidate", call.key)]))[0];
  }
  call.signal?.throwIfAborted();
  const kept = cache.neverDie && detach(call);
  const old = cache.readMemory(call.key, cache.clock.monotonic());
  const flight = cache.flights.startRefresh(
    cache.targetOf(call),
    old,
    (flight) => load(cache, call, flight, { force: true }),
  );
  flight.addCaller(call.signal);
  const result = await flight.result;
  if (kept) cache.neverDie!.used(kept, cache.clock.monotonic());
  noteUse(flight);
  return valueOf(result);
}

/** The entry, fresh or stale, from either tier. It never loads. */
export async function peek(
  cache: Engine,
  subject: Subject,
  purpose: "peek" | "get" = "peek",
): Promise<Entry | undefined> {
  const now = cache.clock.monotonic();
  const held = cache.readMemory(subject.key, now);
  if (held) noteUse(held);
  if (held?.lasts(now) || !cache.shared) return held;
  const read = cache.shared.reads.get(cache.targetOf(subject), purpose);
  await read.done.catch((error) => cache.outage(error));
  return read.entry ?? held;
}

function callThrough(call: Call): unknown {
  return call.load({ signal: call.signal ?? new AbortController().signal, previous: undefined });
}

function valueOf(result: Result): unknown {
  if ("error" in result) throw result.error;
  return "found" in result ? result.found.value : result.value;
}
