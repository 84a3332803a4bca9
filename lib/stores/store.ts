import { hasMethods, refuse } from "../base/check.ts";
import { types } from "../base/platform.ts";

/** What every method of a {@linkcode Store} takes last. */
export interface StoreOptions {
  /** Aborts when the caller has stopped waiting. */
  signal?: AbortSignal;
}

/** Options for writing to a {@linkcode Store}. */
export interface StoreSetOptions extends StoreOptions {
  /** How long the entry lives. Without it, for ever. */
  ttlMs?: number;
}

/** What a {@linkcode Store} holds under a key. */
export interface StoreEntry {
  /** Exactly the bytes that were set. */
  value: Uint8Array;
  /** How long the entry still lives. Absent if it never expires. */
  ttlMs?: number;
}

/** Bytes by key. A key is any non-empty text. */
export interface Store {
  /** Resolves to nothing if the key is missing or has expired. */
  get(key: string, options?: StoreOptions): Promise<StoreEntry | undefined>;
  /** Replaces the entry as a whole: a reader gets the old bytes or the new, never a mix. */
  set(key: string, value: Uint8Array, options?: StoreSetOptions): Promise<void>;
  /** Succeeds whether or not the key is there. */
  delete(key: string, options?: StoreOptions): Promise<void>;
  /** Offered only where it is atomic. Resolves to whether it wrote. */
  setIfAbsent?(key: string, value: Uint8Array, options?: StoreSetOptions): Promise<boolean>;
  /** Deletes every key that starts with `prefix`. */
  clear?(prefix: string, options?: StoreOptions): Promise<void>;
  /** About how many bytes it holds, for `fanout`. */
  size?(options?: StoreOptions): Promise<number>;
  /** Deletes the entries that have expired. Offered where those still take space. */
  purge?(options?: StoreOptions): Promise<void>;
  /** Ends its connections. A service never calls it. */
  close?(): Promise<void>;
}

/** One of lastgood's own stores. None holds the process open while it is idle. */
export type ClosableStore = Store & Required<Pick<Store, "close">>;

/** For changes to marks: `tiered` may not skip a tier that fails, as it does for anything else. */
export const EVERY_TIER: unique symbol = Symbol("every tier");

/** For reads that must not trust a copy: `tiered` starts from its last tier. */
export const FROM_BEHIND: unique symbol = Symbol("from behind");

/** For snapshots, which check now and then that their files are still there. It ignores expiry. */
export const HAS: unique symbol = Symbol("has");

export interface KnowsKeys {
  [HAS](key: string): Promise<boolean>;
}

export function checkStore(option: string, store: unknown): Store {
  if (!hasMethods(store, "get", "set", "delete")) {
    refuse(option, store, "a Store, with get(), set() and delete()");
  }
  return store as Store;
}

export function checkBytes(value: unknown): void {
  if (!types.isUint8Array(value)) throw new TypeError("Cannot store anything but a Uint8Array");
}
