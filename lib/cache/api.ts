import type { Duration } from "../base/duration.ts";
import type { CacheEntry } from "./memory/entry.ts";
import type { InvalidationResult } from "./shared/invalidator.ts";
import type { CacheOptions } from "./options.ts";
import type { CacheStats } from "./stats.ts";

/** What every kind of cache can do with the entry for some arguments. */
export interface CacheHelpers<Args extends unknown[]> {
  /** The entry is never served again, not even as stale, in any `version`. */
  invalidate(...args: Args): Promise<InvalidationResult>;
  /** The entry is stale from now on. */
  expire(...args: Args): Promise<InvalidationResult>;
  /** Invalidates every entry of this cache. */
  clear(): Promise<InvalidationResult>;
  /** What this cache has counted in this process. */
  stats(): CacheStats;
}

/** The helpers of a cache whose loads are asynchronous. */
export interface AsyncCacheHelpers<Args extends unknown[], T> extends CacheHelpers<Args> {
  /** The entry, fresh or stale. Never loads. */
  peek(...args: Args): Promise<CacheEntry<T> | undefined>;
  /** Stores a value in place of whatever is cached or being loaded. */
  set(value: T, ...args: Args): Promise<InvalidationResult>;
  /** Loads now, stores the result and returns it. If it fails, the old entry stays. */
  refresh(...args: Args): Promise<T>;
}

/** A function behind a cache. */
export interface CachedFunction<Args extends unknown[], Result>
  extends AsyncCacheHelpers<Args, Awaited<Result>> {
  /** Answers from the cache, or loads. Calls with the same key share one load. */
  (...args: Args): Promise<Awaited<Result>>;
  /** The function as it was given. Calling it neither reads nor fills the cache. */
  readonly original: (...args: Args) => Result;
}

/** A synchronous function behind a cache in memory. */
export interface CachedSyncFunction<Args extends unknown[], T> extends CacheHelpers<Args> {
  /** Answers from memory, or calls the function. */
  (...args: Args): T;
  /** The entry, fresh or stale. Never loads. */
  peek(...args: Args): CacheEntry<T> | undefined;
  /** Stores a value in place of whatever is cached. */
  set(value: T, ...args: Args): Promise<InvalidationResult>;
  /** Calls the function now, stores the result and returns it. */
  refresh(...args: Args): T;
  /** The function as it was given. Calling it neither reads nor fills the cache. */
  readonly original: (...args: Args) => T;
}

/** Options for `cache.sync`. Nothing can happen in the background, or be waited for. */
export type SyncCacheOptions<Args extends unknown[], T> =
  & Omit<
    CacheOptions<Args, T>,
    | "stale"
    | "softTimeout"
    | "timeout"
    | "early"
    | "neverDie"
    | "store"
    | "storeTimeout"
    | "codec"
    | "onOutage"
    | "cacheIf"
  >
  & { store?: false; cacheIf?: (value: T, ...args: Args) => boolean };

/** A function of many ids behind a cache of each. Its helpers take one id. */
export interface CachedBatchFunction<Id, T> extends AsyncCacheHelpers<[id: Id], T | undefined> {
  /** Loads the misses in one call. An id that has no value is left out of the result. */
  (ids: Iterable<Id>): Promise<Map<Id, T>>;
  /** The function as it was given. Calling it neither reads nor fills the cache. */
  readonly original: (ids: Id[]) => Map<Id, T> | PromiseLike<Map<Id, T>>;
}

/** Options for one entry of a bucket. */
export interface BucketEntryOptions {
  /** Instead of the bucket's. */
  ttl?: Duration;
  /** As well as the bucket's. */
  tags?: readonly string[];
}

/** Values by key. A key is anything that can be an argument of a cached function. */
export interface Bucket<T, K = unknown> extends Omit<CacheHelpers<[key: K]>, "invalidate"> {
  /** The value while it is fresh. */
  get(key: K): Promise<T | undefined>;
  /** Has an entry for each key that has a fresh value. */
  getMany<Given extends K>(keys: Iterable<Given>): Promise<Map<Given, T>>;
  /** The entry with its age, fresh or stale. */
  peek(key: K): Promise<CacheEntry<T> | undefined>;
  /** With `ifAbsent`, resolves to whether this call stored its value, as one of several in a fleet does. */
  set(key: K, value: T, options?: BucketEntryOptions & { ifAbsent?: boolean }): Promise<boolean>;
  /** Stores pairs of a key and a value. The options apply to each. */
  setMany(entries: Iterable<readonly [K, T]>, options?: BucketEntryOptions): Promise<void>;
  /**
   * Adds `by` (default 1) to a number, as one step across the fleet, and resolves to the sum. With no
   * fresh entry it starts from 0, and only then do the options count.
   */
  increment(key: K, by?: number, options?: BucketEntryOptions): Promise<number>;
  /** Gives a fresh entry a new ttl (default: the bucket's), from now. Resolves to false if there is none. */
  touch(key: K, ttl?: Duration): Promise<boolean>;
  /** The entry is never served again, not even as stale. */
  delete(key: K): Promise<InvalidationResult>;
  /** Like a call of a cached function. `previous` is the stale value, if there is one. */
  getOrLoad(
    key: K,
    load: (context: { signal: AbortSignal; previous: T | undefined }) => T | PromiseLike<T>,
    options?: BucketEntryOptions,
  ): Promise<T>;
}

/** Caches a function's results: in memory, in front of Redis or a store, loaded once across the fleet. */
export interface Cache {
  /** Returns a function that takes the same arguments, and is always async. */
  <Args extends unknown[], Result>(
    fn: (...args: Args) => Result,
    options: NoInfer<CacheOptions<Args, Awaited<Result>>>,
  ): CachedFunction<Args, Result>;

  /** For a synchronous function. Memory only, though invalidations still reach it. */
  sync<Args extends unknown[], T>(
    fn: (...args: Args) => T,
    options: NoInfer<SyncCacheOptions<Args, T>>,
  ): CachedSyncFunction<Args, T>;

  /** Caches per id, and loads the misses in one call. An id that the result lacks is cached as absent. */
  batch<Id, T>(
    fn: (ids: Id[]) => Map<Id, T> | PromiseLike<Map<Id, T>>,
    options: NoInfer<CacheOptions<[id: Id], T | undefined>>,
  ): CachedBatchFunction<Id, T>;

  /** A standard decorator for an async method. `key` must tell instances apart, and sees `this`. */
  method<This, Args extends unknown[], T>(
    options: CacheOptions<Args, T, This> & Required<Pick<CacheOptions<Args, T, This>, "key">>,
  ): (
    method: (this: This, ...args: Args) => Promise<T>,
    context: ClassMethodDecoratorContext<This>,
  ) => (this: This, ...args: Args) => Promise<T>;

  /** A cache with no function behind it: you get and set values by key. */
  bucket<T, K = unknown>(options: CacheOptions<[key: K], T>): Bucket<T, K>;

  /** Wraps a function that writes. The tags are invalidated after each call, even one that throws. */
  invalidating<Args extends unknown[], Result>(
    fn: (...args: Args) => Result,
    options: NoInfer<Required<Pick<CacheOptions<Args, unknown>, "tags">>>,
  ): (...args: Args) => Promise<Awaited<Result>>;

  /** Invalidates every entry that has one of the tags, in every cache of the namespace. */
  invalidateTags(tags: readonly string[]): Promise<InvalidationResult>;
  /** Makes every entry that has one of the tags stale. */
  expireTags(tags: readonly string[]): Promise<InvalidationResult>;
  /** Invalidates every entry of every cache in the namespace. */
  clear(): Promise<InvalidationResult>;
  /** Calls in this service go straight through, until `enable`. Invalidations still count. */
  disable(): void;
  /** Undoes `disable`. */
  enable(): void;
  /** False while calls go straight through. */
  readonly enabled: boolean;
}
