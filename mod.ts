/**
 * Keeps slow or fragile data ready in every process, and never loses the last good value.
 *
 * ```ts
 * import { createService, fromUrl } from "lastgood";
 *
 * const { bg } = createService({ redis: "redis://localhost:6379" });
 *
 * // In a worker:
 * bg.write("rates", fromUrl("https://example.com/rates.json"), { every: "30s" });
 *
 * // In any process:
 * const rates = await bg.read("rates").ready();
 * rates.get();
 * ```
 *
 * @module
 */

export { createService, type Service, type ServiceStats } from "./lib/service/service.ts";
export type { ServiceOptions } from "./lib/service/options.ts";
export { optionsFromEnv } from "./lib/service/env.ts";
export { type ErrorCode, LastgoodError } from "./lib/base/errors.ts";
export type { Duration } from "./lib/base/duration.ts";
export type { Clock } from "./lib/base/clock.ts";
export type { ScheduleOptions } from "./lib/base/schedule.ts";
export type { Quota } from "./lib/backend/counters.ts";
export type { RateLimiter, RateLimitOptions, RateLimitResult } from "./lib/limit/limiter.ts";
export type { LimitStats } from "./lib/limit/stats.ts";
export type { LockOptions } from "./lib/lock/locks.ts";
export type { CacheOperation, LoadTrigger, ServiceEvent } from "./lib/observe/events.ts";
export type { Latency } from "./lib/observe/latency.ts";
export type { Logger } from "./lib/observe/log.ts";

export type { Background, LoadOptions, Writer } from "./lib/bg/api.ts";
export {
  type Dataset,
  type DatasetName,
  type DatasetOptions,
  defineDataset,
} from "./lib/bg/dataset.ts";
export type { StandardSchema } from "./lib/bg/standard_schema.ts";
export type { MirrorStatus } from "./lib/bg/read/status.ts";
export type { RefreshOptions, RefreshResult } from "./lib/bg/record/request.ts";
export type { Mirror } from "./lib/bg/read/handle.ts";
export type { HistoryEntry } from "./lib/bg/operate/inspection.ts";
export type { ReadOptions } from "./lib/bg/read/options.ts";
export type { MirrorReadyOptions, ReadyOptions } from "./lib/bg/read/ready.ts";
export { type Changes, changes } from "./lib/bg/table/changes.ts";
export {
  defineTable,
  type TableDataset,
  type TableOptions,
  type TableRows,
} from "./lib/bg/table/definition.ts";
export {
  defineTables,
  type Tables,
  type TablesDataset,
  type TablesOptions,
} from "./lib/bg/table/tables_definition.ts";
export type { IndexOptions } from "./lib/bg/read/indexes.ts";
export type {
  Bounds,
  IndexedTable,
  Indexes,
  IndexValue,
  RangeQuery,
  SortedIndexes,
  SortValue,
  Table,
  TableDiff,
  TableKey,
} from "./lib/table/table.ts";
export type { RolloutOptions } from "./lib/bg/rollout/policy.ts";
export type { RolloutStatus } from "./lib/bg/rollout/status.ts";
export type { DatasetStats } from "./lib/bg/stats.ts";
export type { DatasetStatus } from "./lib/bg/record/status.ts";
export type { FromFileOptions } from "./lib/sources/options.ts";
export { fromFile } from "./lib/sources/from_file.ts";
export { fromUrl, type FromUrlOptions } from "./lib/sources/from_url.ts";
export { type NotModified, notModified } from "./lib/bg/write/loader/not_modified.ts";
export type {
  InputChanges,
  InputDatasets,
  InputValues,
  LoadContext,
  Loader,
  RetryOptions,
  Source,
  SourceContext,
  WriteOptions,
} from "./lib/bg/write/options.ts";
export type { PublishOptions } from "./lib/bg/write/publisher.ts";

export type {
  AsyncCacheHelpers,
  Bucket,
  BucketEntryOptions,
  Cache,
  CachedBatchFunction,
  CachedFunction,
  CachedSyncFunction,
  CacheHelpers,
  SyncCacheOptions,
} from "./lib/cache/api.ts";
export { codeVersion } from "./lib/cache/code_version.ts";
export type { CacheEntry } from "./lib/cache/memory/entry.ts";
export type { EvictionCandidate, EvictionPolicy } from "./lib/cache/memory/eviction.ts";
export type { InvalidationResult } from "./lib/cache/shared/invalidator.ts";
export { cacheKey } from "./lib/cache/key.ts";
export type {
  CacheDefaults,
  CacheEvent,
  CacheOptions,
  MemoryOptions,
} from "./lib/cache/options.ts";
export type { CacheStats } from "./lib/cache/stats.ts";

export type { Codec } from "./lib/codec/codec.ts";
export { superjsonCodec, type SuperjsonCodecOptions } from "./lib/codec/superjson/superjson.ts";
export type { ClassCodec } from "./lib/codec/superjson/boxes.ts";
export type { RedisClient, RedisSource } from "./lib/backend/redis/connection/target.ts";
export type { RedisCredentials } from "./lib/backend/redis/connection/credentials.ts";
export type { Diff } from "./lib/bg/operate/diff.ts";
export type { DiffOptions } from "./lib/bg/operate/versions.ts";
export type { LoadError } from "./lib/bg/record/errors.ts";
