/** Why a load ran. The set is open. */
export type LoadTrigger = "start" | "tick" | "retry" | "refresh" | "repair" | "input";

/** What a cache was doing when it met an error. The set is open. */
export type CacheOperation = "load" | "store" | "encode" | "decode" | "callback";

/**
 * What every event about a dataset carries.
 *
 * @internal
 */
interface OfDataset {
  key: string;
  schemaVersion?: string;
}

/**
 * What every event about a load carries.
 *
 * @internal
 */
interface OfLoad extends OfDataset {
  trigger: LoadTrigger;
  /** 1, then one more for each retry. */
  attempt: number;
}

/**
 * Everything a service reports. No event holds a value. The set is open: ignore types that you do
 * not know.
 */
export type ServiceEvent =
  | OfLoad & { type: "load:start" }
  | OfLoad & { type: "load:success"; durationMs: number; version: number; changed: boolean }
  | OfLoad & { type: "load:failure"; durationMs: number; error: Error }
  /** A writer put back something that Redis had lost. */
  | OfDataset & { type: "writer:repair"; what: "data" | "schedule" }
  /** A writer could not take a lease, or check or repair its dataset. */
  | OfDataset & { type: "writer:error"; error: Error }
  /** A writer goes on, but does something that is probably a mistake. */
  | OfDataset & { type: "writer:warning"; error: Error }
  | OfDataset & { type: "mirror:change"; version: number; source: "snapshot" | "live" }
  | OfDataset & { type: "mirror:error"; error: Error }
  /** A roll-out has begun a step. `step` counts from 1. */
  | OfDataset & { type: "rollout:step"; version: number; step: number; steps: number }
  /** A version that was held back has gone to all readers. */
  | OfDataset & { type: "rollout:done"; version: number }
  /** A roll-out has halted, or a version was rejected. */
  | OfDataset & {
    type: "rollout:halted";
    version: number;
    step: number;
    steps: number;
    reason: string;
    error: Error;
  }
  | OfDataset & { type: "snapshot:error"; error: Error }
  /** A cached function ran. `name` is the cache's; no event holds a key. `errorType` is a failure's code or name. */
  | { type: "cache:load"; name: string; durationMs: number; failed: boolean; errorType?: string }
  /** A failure that a cache has worked around, such as a refresh in the background. */
  | { type: "cache:error"; name: string; operation: CacheOperation; error: Error }
  /** A cache goes on, but something needs attention. `name` is unset if it concerns them all. */
  | { type: "cache:warning"; name?: string; error: Error }
  /** A limiter refused a call. `name` is the limiter's; the client's key is left out. */
  | { type: "limit:refused"; name: string; retryAfterMs: number }
  /** A limiter could not reach Redis, and went by `onOutage`. */
  | { type: "limit:error"; name: string; error: Error }
  | { type: "redis:up" }
  | { type: "redis:down"; error: Error }
  /** Redis answers, but refused something or is set up in a way that can lose data. */
  | { type: "redis:error"; error: Error }
  /** One of your callbacks threw. */
  | { type: "listener:error"; error: Error };
