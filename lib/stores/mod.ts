/**
 * Places to keep bytes, for a cache's `store` and a service's `snapshots`.
 *
 * @module
 */

export type { ClosableStore, Store, StoreEntry, StoreOptions, StoreSetOptions } from "./store.ts";

export { fileStore } from "./file.ts";
export { storeFromUrl } from "./from_url.ts";
export { httpStore, type HttpStoreOptions } from "./http.ts";
export { keyvStore } from "./keyv.ts";
export { memoryStore, type MemoryStoreOptions, nullStore } from "./memory.ts";
export { postgresStore } from "./postgres.ts";
export { redisStore } from "./redis.ts";
export { s3Store } from "./s3.ts";
export type { S3StoreOptions } from "./s3_client.ts";
export type { SqlStoreOptions } from "./sql.ts";
export { sqliteStore } from "./sqlite.ts";

export { type ContentStore, contentStore, type ContentStoreOptions } from "./content.ts";
export { fanout, type FanoutMember } from "./fanout.ts";
export { skipUnchanged } from "./skip_unchanged.ts";
export type { TierOptions, TierStats } from "./tier.ts";
export { tiered, type TieredOptions, type TieredStore } from "./tiered.ts";
