import type { Codec } from "../codec/codec.ts";
import type { Duration } from "../base/duration.ts";
import type { Store } from "../stores/store.ts";
import type { CacheEntry } from "./memory/entry.ts";
import type { EvictionPolicy } from "./memory/eviction.ts";

/** How a cache uses this process's memory. */
export interface MemoryOptions {
  /** The most entries. Default 10,000. */
  max?: number;
  /** The most bytes, counting each value by its encoded size, or an estimate of that. */
  maxBytes?: number;
  /** Which entry leaves when memory is full. Default `"lru"`. */
  policy?: "lru" | "lfu" | EvictionPolicy;
  /** Drops an entry from memory after this long, though it may live on in the shared tier. */
  ttl?: Duration;
  /** Each hit restarts the `ttl` above. */
  sliding?: boolean;
}

/** What every cache of a service starts from. A cache's own options win. */
export interface CacheDefaults
  extends Pick<CacheOptions<[], unknown>, "stale" | "staleIfError" | "memory" | "store"> {
  /** For every cache that has no `onEvent` of its own. `name` is that of the cache. */
  onEvent?: (event: CacheEvent & { name?: string }) => unknown;
  /** How long a result is fresh. */
  ttl?: Duration;
  /** With `false`, calls go straight through until `cache.enable()`. */
  enabled?: boolean;
}

/** What `onEvent` is told. The set of types is open. */
export interface CacheEvent {
  /** How a call was answered, or `"evict"` for an entry that left memory to make room. */
  type: "hit" | "stale" | "miss" | "evict";
  /** A lone number or short string as it is, and any other key as the text that it has in Redis. */
  key: string | number;
}

/** Options for `cache`, for a function with these arguments and this result. */
export interface CacheOptions<Args extends unknown[], T, This = unknown> {
  /** Tells this cache's entries from all others. Required unless `store` is `false`. */
  name?: string;
  /**
   * How long a result is fresh. Required, unless the service has a default. From a function, zero
   * means that the result is not cached.
   */
  ttl?: Duration | ((value: T, ...args: Args) => Duration);
  /** For this long after `ttl`, answer at once with the old value and refresh in the background. */
  stale?: Duration;
  /** For this long after `ttl`, answer with the old value if the load fails or passes `softTimeout`. */
  staleIfError?: Duration;
  /** How long a caller waits before it takes the value that `staleIfError` allows. The load goes on. */
  softTimeout?: Duration;
  /** A load that takes longer fails with `TIMEOUT`. Default `"1m"`. */
  timeout?: Duration;
  /** From 0 to 1. A hit past this share of `ttl`, less a little jitter, refreshes in the background. */
  early?: number;
  /**
   * Refresh every `ttl` with no call needed, and keep the value through any failure, until the key
   * has gone unused for `idle` (default `"1h"`).
   */
  neverDie?: boolean | { idle?: Duration };
  /** Default: all arguments. Or a template such as `"user:{}"`, `"user:{0}"` or `"user:{id}"`, or a function. */
  key?: string | ((this: This, ...args: Args) => unknown);
  /** Part of every key. Change it when the function's results change meaning. */
  version?: string | number;
  /** For `cache.invalidateTags` and `cache.expireTags`. */
  tags?: readonly string[] | ((this: This, ...args: Args) => readonly string[]);
  /** A result is returned but not cached if this says no. */
  cacheIf?: (value: T, ...args: Args) => boolean | PromiseLike<boolean>;
  /** Whether a load's error may pass. If not, no old value is served, and the entry is dropped. Default: all may. */
  transient?: (error: unknown) => boolean;
  /** Where the shared tier cannot be used: go on without it (the default), or reject with `UNAVAILABLE`. */
  onOutage?: "local" | "throw";
  /** Called for each call and each eviction. */
  onEvent?: (event: CacheEvent) => unknown;
  /** A cached entry counts as a miss if this says no. */
  validate?: (entry: CacheEntry<T>) => boolean;
  /** Load again after this many hits in one process. */
  maxHits?: number;
  /** Limits on what this process keeps, by default 10,000 entries. `false` keeps nothing. */
  memory?: MemoryOptions | false;
  /** The shared tier. Default: the service's Redis, if it has one. `false` for memory only. */
  store?: Store | false;
  /** The longest that a call waits for `store`. Default: the service's `redisTimeout`. */
  storeTimeout?: Duration;
  /** Default: the service's. */
  codec?: Codec;
}
