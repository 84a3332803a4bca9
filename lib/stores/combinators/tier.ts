import { checkInteger, checkOptions, hasMethods, refuse } from "../../base/check.ts";
import { stallTolerantClock } from "../../base/clock.ts";
import { type Duration, parseDuration } from "../../base/duration.ts";
import { KeyedQueue } from "../../base/keyed_queue.ts";
import { ignore } from "../../base/wait.ts";
import { guardStore } from "./guard.ts";
import { checkStore, type Store, type StoreEntry, type StoreOptions } from "../store.ts";

/** A tier of a `tiered` store, with its limits. */
export interface TierOptions {
  /** Where this tier keeps its entries. */
  store: Store;
  /** No entry stays in this tier for longer. */
  maxTtl?: Duration;
  /** A larger value skips this tier. */
  maxBytes?: number;
  /** A write waits for this tier (the default), reaches it in the background, or leaves it to reads to fill. */
  write?: "through" | "behind" | "backfill";
  /** After one call has taken this long, the tier is skipped until it answers in time. Default `"2s"`. */
  timeout?: Duration;
}

/** What one tier has done. */
export interface TierStats {
  /** Reads that found the entry in this tier. */
  hits: number;
  /** Reads that this tier answered with nothing. */
  misses: number;
  /** Calls to this tier that failed. */
  errors: number;
}

const MAX_UNSYNCED = 10_000;

/** One tier: its limits, its writes in order, and the keys for which it may hold something outdated. */
export class Tier {
  readonly store: Store;
  readonly write: NonNullable<TierOptions["write"]>;
  readonly stats: TierStats = { hits: 0, misses: 0, errors: 0 };
  readonly queue = new KeyedQueue();
  readonly #guarded: Store;
  readonly #maxTtlMs: number;
  readonly #maxBytes: number;
  readonly #report: (error: unknown) => void;
  readonly #unsynced = new Set<string>();

  constructor(given: Store | TierOptions, report: (error: unknown) => void) {
    const options = hasMethods(given, "get") ? { store: given as Store } : given as TierOptions;
    checkOptions("a tier", options, ["store", "maxTtl", "maxBytes", "write", "timeout"]);
    const { store, maxTtl = Infinity, maxBytes = Infinity, write = "through", timeout = "2s" } =
      options;
    if (!["through", "behind", "backfill"].includes(write)) {
      refuse("write", write, '"through", "behind" or "backfill"');
    }
    this.store = checkStore("a tier's store", store);
    this.write = write;
    this.#guarded = guardStore(
      store,
      parseDuration("timeout", timeout),
      stallTolerantClock,
      "lastgood:probe",
    );
    this.#maxTtlMs = parseDuration("maxTtl", maxTtl);
    this.#maxBytes = checkInteger("maxBytes", maxBytes, 1);
    this.#report = report;
  }

  takes(value: Uint8Array): boolean {
    return value.length <= this.#maxBytes;
  }

  async get(key: string): Promise<StoreEntry | undefined> {
    await this.queue.after(key);
    const unsynced = this.#unsynced.has(key);
    if (unsynced) this.put(key, undefined).catch(ignore);
    const found = unsynced
      ? undefined
      : await this.#guarded.get(key).catch((error) => this.failed(error));
    this.stats[found ? "hits" : "misses"]++;
    return found;
  }

  /** Without an entry, or with one that this tier does not take, it deletes what the tier had. */
  put(
    key: string,
    entry: { value: Uint8Array; expiresAt: number } | undefined,
    options?: StoreOptions,
  ): Promise<void> {
    return this.queue.run(key, async () => {
      const ttlMs = Math.min(
        this.#maxTtlMs,
        Math.floor((entry?.expiresAt ?? 0) - performance.now()),
      );
      try {
        if (entry && ttlMs > 0 && this.takes(entry.value)) {
          await this.#guarded.set(key, entry.value, { ...options, ttlMs });
        } else await this.#guarded.delete(key, options);
        this.#unsynced.delete(key);
      } catch (error) {
        const [oldest] = this.#unsynced.add(key);
        if (this.#unsynced.size > MAX_UNSYNCED) this.#unsynced.delete(oldest);
        this.failed(error);
      }
    });
  }

  failed(error: unknown): never {
    this.stats.errors++;
    this.#report(error);
    throw error;
  }
}
