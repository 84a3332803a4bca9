/**
 * Places to keep bytes, for a cache's `store` and a service's `snapshots`.
 *
 * @module
 */

export type { ClosableStore, Store, StoreEntry, StoreOptions, StoreSetOptions } from "./store.ts";

export { fileStore, type FileStoreOptions } from "./drivers/file.ts";
export { storeFromUrl } from "./from_url.ts";
export { httpStore, type HttpStoreOptions } from "./drivers/http.ts";
export { type KeyvLike, keyvStore } from "./drivers/keyv.ts";
export { memoryStore, type MemoryStoreOptions, nullStore } from "./drivers/memory.ts";
export { type PostgresPool, postgresStore } from "./drivers/postgres.ts";
export { redisStore } from "./drivers/redis.ts";
export { s3Store } from "./drivers/s3.ts";
export type { S3Credentials, S3StoreOptions } from "./drivers/s3_client.ts";
export { sftpStore, type SftpStoreOptions } from "./drivers/sftp/sftp.ts";
export type { SqlStoreOptions } from "./drivers/sql.ts";
export { sqliteStore } from "./drivers/sqlite.ts";

export {
  type ContentStore,
  contentStore,
  type ContentStoreOptions,
} from "./combinators/content.ts";
export { fanout, type FanoutMember } from "./combinators/fanout.ts";
export { skipUnchanged } from "./combinators/skip_unchanged.ts";
export type { TierOptions, TierStats } from "./combinators/tier.ts";
export { tiered, type TieredOptions, type TieredStore } from "./combinators/tiered.ts";
