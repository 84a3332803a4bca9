/**
 * Places to keep bytes, for snapshots.
 *
 * @module
 */

export { fileStore } from "./file.ts";
export type { Store, StoreEntry, StoreOptions, StoreSetOptions } from "./store.ts";
