import type { Schedule } from "../base/schedule.ts";
import type { CacheBackend } from "./cache_backend.ts";
import type { Counters, Quota } from "./counters.ts";
import type { DatasetStore } from "./dataset_store.ts";

/** Time for a live process to notice a loss and repair the record. It reconnects twice a second, and probes for a wipe every 1.5 s. */
export const RECOVERY_MS = 2000;

/** What processes share: Redis, or its stand-in inside one process. It knows bytes, not values. */
export interface Backend {
  /** The time that every process agrees on, in milliseconds since the Unix epoch. */
  now(): number;
  /** No other process shares it, and it ends with this one. */
  readonly isEmbedded: boolean;
  readonly datasets: DatasetStore;
  readonly cache: CacheBackend;
  /** Calls are on a request's path: they answer soon, or reject. */
  counters(quota: Quota): Counters;
  /** How often to check for lost data and missed messages. `Infinity` if nothing gets lost. */
  readonly repairMs: number;
  /** How often a writer needs to ask the backend, where that is less often than `repairMs`. */
  readonly checkInMs?: number;
  /** How long a live writer can go unseen, as it does after a wipe. */
  readonly absenceMs: number;
  /** Calls back when data may have been lost: after a reconnect, or a wipe. Returns the function that stops it. */
  onResync(listener: () => void): () => void;
  /** After a restart or a failover: for how much longer other processes may be putting back what was lost. */
  recoveryMs(): Promise<number>;
  /** Resolves to nothing while someone else holds the name. `ttlMs` defaults to the service's lease. */
  lease(name: string, ttlMs?: number): Promise<Lease | undefined>;
  scheduler(): Promise<Scheduler>;
  /** Takes effect at once. Pending calls reject. */
  close(): void;
}

/** The sole right to a name, renewed until it is released. */
export interface Lease {
  /** Aborts with `LEASE_LOST`. */
  readonly signal: AbortSignal;
  /** Throws `LEASE_LOST`, also when the process was paused and the signal has yet to hear of it. */
  check(): void;
  /** Never rejects: a lease that cannot be released expires. */
  release(): Promise<void>;
}

/** Hands each tick of a dataset's schedule to one of the processes that subscribed to it. */
export interface Scheduler {
  join(id: string, group: string | undefined, listener: TickListener): TickSubscription;
  remove(id: string, group: string | undefined): Promise<void>;
}

export interface TickListener {
  /** Must not reject. */
  tick(lateMs: number): Promise<void>;
  /** A tick for a dataset of the group whose loader is not in this process. Must not reject. */
  foreignTick(id: string): Promise<void>;
}

export interface TickSubscription {
  /** Makes sure that ticks come by this schedule. Resolves to whether it had to change anything. */
  ensure(schedule: Schedule): Promise<boolean>;
  leave(): void;
}
