import type { Backend } from "../backend/backend.ts";
import type { Count, Quota } from "../backend/counters.ts";
import { LocalCounts, memoryCounters } from "../backend/embedded/counters.ts";
import { checkFunction, checkInteger, checkOptional, checkOptions, refuse } from "../base/check.ts";
import type { Clock } from "../base/clock.ts";
import { type Duration, formatDuration } from "../base/duration.ts";
import { hasCode, LastgoodError, toError } from "../base/errors.ts";
import { ExpiringMap } from "../base/expiring_map.ts";
import { checkName } from "../base/name.ts";
import type { Reporter } from "../observe/reporter.ts";
import { show } from "../base/text.ts";
import { parseQuota } from "./quota.ts";
import type { LimitCounts } from "./stats.ts";

/** Options for `service.rateLimit`. */
export interface RateLimitOptions {
  /** Limiters with one name and period share their counts, in every process. */
  name: string;
  /** Such as `"10/second"`, `"5/15minutes"` or `"100 per hour"`. */
  limit: string;
  /** How long a key that goes past the limit is refused, if that is longer than its window. */
  ban?: Duration;
  /** While Redis is away: count in this process (the default), allow all calls, or deny them. */
  onOutage?: "local" | "allow" | "deny";
  /** With `false`, every call is allowed, and nothing is counted. Default `true`. */
  enabled?: boolean;
}

/** The answer to one `take`. */
export interface RateLimitResult {
  /** If false, the caller should not do the work. */
  allowed: boolean;
  /** What the key may still take in this window. */
  remaining: number;
  /** 0 if the call was allowed. */
  retryAfterMs: number;
  /** Until the key's window or ban ends. */
  resetMs: number;
}

/** Counts calls by key. You can destructure it. */
export interface RateLimiter {
  /** The limit that the options gave, as numbers. */
  readonly quota: Quota;
  /** Counts `cost` (default 1) if the key has that much left. An outage never makes it reject. */
  take(key: string | number, cost?: number): Promise<RateLimitResult>;
  /** Forgets the key's count and ban. `shared` is false if Redis could not be told. */
  reset(key: string | number): Promise<{ shared: boolean }>;
  /** The same function, rejecting with `RATE_LIMITED`. Without `key`, all calls share one count. */
  wrap<This, Args extends unknown[], Result>(
    fn: (this: This, ...args: Args) => Result,
    options?: {
      key?: string | ((...args: Args) => string | number);
      cost?: number | ((...args: Args) => number);
    },
  ): (this: This, ...args: Args) => Promise<Awaited<Result>>;
}

/** The `take` of each limiter that has `enabled: false`, so that HTTP wrappers can step aside. */
export const disabledTakes = new WeakSet<RateLimiter["take"]>();

const DENIED: Count = { allowed: false, remaining: 0, resetMs: 1000 };
const MAX_REFUSALS = 100_000;

export function createLimiter(
  { backend, clock, reporter }: { backend: Backend; clock: Clock; reporter: Reporter },
  counts: LimitCounts,
  options: RateLimitOptions,
): RateLimiter {
  checkOptions("rateLimit()", options, ["name", "limit", "ban", "onOutage", "enabled"]);
  const { onOutage = "local", enabled = true } = options;
  checkOptional("enabled", enabled, "boolean");
  if (!["local", "allow", "deny"].includes(onOutage)) {
    refuse("onOutage", onOutage, '"local", "allow" or "deny"');
  }
  const quota = parseQuota(options.name, options.limit, options.ban);
  const shared = backend.counters(quota);
  const local = memoryCounters(quota, new LocalCounts(clock));
  /** Keys that Redis last said had nothing left. An outage gives them no fresh start. */
  const spent = new ExpiringMap<string, true>(clock, MAX_REFUSALS);
  let lastError: unknown;
  // Listed from the start, so that a rate can be worked out from the first refusal.
  counts.of(quota.name);

  function report(error: unknown): void {
    // During an outage every call meets the very same error.
    if (error === lastError || hasCode(error, "CLOSED")) return;
    lastError = error;
    reporter.emit({ type: "limit:error", name: quota.name, error: toError(error) });
  }

  async function count(key: string, cost: number): Promise<Count> {
    if (!enabled) return { allowed: true, remaining: quota.limit, resetMs: 0 };
    try {
      const answer = await shared.take(key, cost);
      if (answer.remaining === 0) spent.set(key, true, answer.resetMs);
      else spent.delete(key);
      return answer;
    } catch (error) {
      report(error);
    }
    if (onOutage === "allow") return { allowed: true, remaining: quota.limit, resetMs: 0 };
    const resetMs = spent.get(key)?.leftMs;
    if (resetMs) return { ...DENIED, resetMs };
    return onOutage === "deny" ? DENIED : local.take(key, cost);
  }

  const take: RateLimiter["take"] = async (key, cost = 1) => {
    const answer = await count(checkKey(key), checkCost(cost));
    const retryAfterMs = answer.allowed ? 0 : answer.resetMs;
    counts.of(quota.name)[answer.allowed ? "allowed" : "refused"]++;
    if (!answer.allowed) reporter.emit({ type: "limit:refused", name: quota.name, retryAfterMs });
    return { ...answer, retryAfterMs };
  };

  if (!enabled) disabledTakes.add(take);

  return {
    quota,
    take,

    async reset(given) {
      const key = checkKey(given);
      if (!enabled) return { shared: true };
      spent.delete(key);
      const [, told] = await Promise.all([
        local.reset(key),
        shared.reset(key).then(() => true, report),
      ]);
      return { shared: !!told };
    },

    wrap(fn, options = {}) {
      checkFunction("the function to limit", fn);
      checkOptions("wrap()", options, ["key", "cost"]);
      const { key = "*", cost = 1 } = options;
      if (typeof key !== "function") checkKey(key);
      if (typeof cost !== "function") checkCost(cost);
      return async function (...args): Promise<Awaited<ReturnType<typeof fn>>> {
        const { allowed, retryAfterMs } = await take(
          typeof key === "function" ? key(...args) : key,
          typeof cost === "function" ? cost(...args) : cost,
        );
        if (allowed) return await fn.apply(this, args);
        const message = `Past the limit ${show(quota.name)}: retry in ${
          formatDuration(retryAfterMs)
        }`;
        throw Object.assign(new LastgoodError("RATE_LIMITED", message), { retryAfterMs });
      };
    },
  };
}

function checkKey(key: unknown): string {
  return checkName("a limiter's key", Number.isFinite(key) ? String(key) : key);
}

function checkCost(cost: unknown): number {
  return checkInteger("cost", cost, 1, Number.MAX_SAFE_INTEGER);
}
