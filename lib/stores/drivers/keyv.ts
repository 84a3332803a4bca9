import { Buffer } from "node:buffer";
import { hasMethods, refuse } from "../../base/check.ts";
import { abortable } from "../../base/wait.ts";
import { storeOf } from "./driver.ts";
import { fileNameOf, formatEntry, parseEntry } from "./entry_file.ts";
import type { ClosableStore } from "../store.ts";

/** What lastgood uses of a `Keyv`. */
export interface KeyvLike {
  /** Resolves to the text that was set, or to nothing. */
  get(key: string): Promise<unknown>;
  /** Gets the entry as base64. `ttlMs` only frees space, and is 0 for no expiry. */
  set(key: string, value: string, ttlMs?: number): Promise<unknown>;
  /** Must accept a key that is absent. */
  delete(key: string): Promise<unknown>;
  /** The adapter behind the Keyv. It shows whether the limits of memcached apply. */
  readonly store?: unknown;
  /** Keyv reports some failures as events instead of rejecting. */
  on?(event: "error", listener: (error: unknown) => void): unknown;
}

/** memcached reads a longer time to live as a date. */
const MAX_MEMCACHED_MS = 29 * 86_400_000;
/** With no time to live, an adapter may apply its own: six hours on DynamoDB. */
const CENTURY_MS = 36_500 * 86_400_000;

/**
 * A store in whatever a Keyv adapter reaches. It has no `clear`, since Keyv's own would empty a whole
 * memcached. Closing it leaves the Keyv open.
 */
export function keyvStore(keyv: KeyvLike): ClosableStore {
  if (!hasMethods(keyv, "get", "set", "delete")) refuse("keyv", keyv, "a Keyv");
  // Keyv turns most errors into events, which would let a failed delete pass for a done one.
  let failure: { error: unknown } | undefined;
  keyv.on?.("error", (error) => failure = { error });

  async function call<T>(work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    const before = failure;
    const result = await abortable(signal, work());
    if (failure !== before) throw failure!.error;
    return result;
  }

  // Keys are hashed and values are text, because every adapter has limits of its own on both.
  return storeOf("the Keyv store", {
    async get(key, signal) {
      const text = await call(() => keyv.get(fileNameOf(key)), signal);
      return typeof text === "string" ? parseEntry(key, Buffer.from(text, "base64")) : undefined;
    },
    async set(key, value, ttlMs, signal) {
      const text = formatEntry(key, value, ttlMs).toString("base64");
      if (
        await call(() => keyv.set(fileNameOf(key), text, adapterTtl(keyv, ttlMs)), signal) === false
      ) {
        throw new Error("the write was refused");
      }
    },
    delete: (key, signal) => call(() => keyv.delete(fileNameOf(key)), signal),
  });
}

/** The entry knows its exact expiry. The adapter's only frees space, and often counts whole seconds. */
function adapterTtl({ store }: KeyvLike, ttlMs: number): number {
  const { constructor, client } = Object(store);
  // The client's `servers` tell it where a bundler has renamed the class.
  const isMemcached = /memcache/i.test(constructor?.name) || Array.isArray(client?.servers);
  // To Keyv, 0 means none, and overrides its own `ttl`.
  if (isMemcached && ttlMs > MAX_MEMCACHED_MS) return 0;
  return (Math.ceil(Math.min(ttlMs, CENTURY_MS) / 1000) + 1) * 1000;
}
