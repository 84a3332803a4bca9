import { toError, typeOf } from "../base/errors.ts";
import type { CacheOperation } from "../observe/events.ts";
import { type Latency, LatencyRecorder } from "../observe/latency.ts";
import type { Reporter } from "../observe/reporter.ts";
import { isOwnKey, type Key, keyToText } from "./key.ts";
import type { CacheEvent } from "./options.ts";

/** What one cache has done in this process since it was created. */
export interface CacheStats {
  /** From the option `name`, if the cache was given one. */
  name: string;
  /** Calls answered with a fresh entry. */
  hits: number;
  /** Calls answered with a stale entry. */
  staleHits: number;
  /** Calls that had to wait for a load, whether it was theirs or another's. */
  misses: number;
  /** Hits and stale hits as a share of all calls; 0 before the first. */
  hitRate: number;
  /** Values stored, by a load or by hand. */
  sets: number;
  /** Calls of `invalidate`, `delete` and `clear`. */
  deletes: number;
  /** Entries that left memory to make room. */
  evictions: number;
  /** Failures, by what the cache was doing. */
  errors: Record<CacheOperation, number>;
  /** What memory holds now. */
  entries: number;
  /** The size of those entries, as `memory.maxBytes` counts it. */
  bytes: number;
  /** Look-ups in each tier. Calls that come together share one in the shared tier. */
  tiers: Record<"memory" | "shared", { hits: number; misses: number }>;
  /** Of calls to the function behind the cache. */
  loadLatency: Latency;
  /** Of reads and writes in the shared tier. */
  storeLatency: Latency;
}

/** A cache's counters. A plain hit adds one to `memoryHits`, and nothing else. */
export class Meter {
  memoryHits = 0;
  memoryMisses = 0;
  sharedHits = 0;
  sharedMisses = 0;
  /** Calls that memory could not answer, but that were answered without a load. */
  otherHits = 0;
  staleHits = 0;
  misses = 0;
  sets = 0;
  deletes = 0;
  readonly store = new LatencyRecorder();
  readonly #load = new LatencyRecorder();
  readonly #errors = { load: 0, store: 0, encode: 0, decode: 0, callback: 0 };
  readonly #name: string;
  readonly #reporter: Reporter;
  readonly #onEvent: ((event: CacheEvent) => unknown) | undefined;
  #lastError: unknown;

  constructor(name: string, reporter: Reporter, onEvent?: (event: CacheEvent) => unknown) {
    this.#onEvent = onEvent;
    this.#name = name;
    this.#reporter = reporter;
  }

  missed(key: Key): void {
    this.misses++;
    this.notify("miss", key);
  }

  notify(type: CacheEvent["type"], key: Key): void {
    const onEvent = this.#onEvent;
    if (!onEvent) return;
    const report = (error: unknown): void => this.report("callback", error);
    try {
      const result = onEvent({ type, key: isOwnKey(key) ? key : keyToText(key) });
      if (result instanceof Promise) result.catch(report);
    } catch (error) {
      report(error);
    }
  }

  loaded(durationMs: number, failure?: { error: unknown }): void {
    const failed = !!failure;
    this.#load.add(durationMs);
    if (failed) this.#errors.load++;
    this.#reporter.emit({
      type: "cache:load",
      name: this.#name,
      durationMs,
      failed,
      ...failure && { errorType: typeOf(failure.error) },
    });
  }

  /** For an error that no caller will see. */
  report(operation: CacheOperation, thrown: unknown): undefined {
    if (operation !== "load") this.#errors[operation]++;
    // During an outage every call meets the very same error.
    if (operation === "store" && thrown === this.#lastError) return;
    this.#lastError = thrown;
    this.#reporter.emit({
      type: "cache:error",
      name: this.#name,
      operation,
      error: toError(thrown),
    });
  }

  read(memory: Pick<CacheStats, "entries" | "bytes" | "evictions">): CacheStats {
    const { staleHits, misses, sets, deletes } = this;
    const answered = this.memoryHits + this.otherHits;
    return {
      name: this.#name,
      hits: answered - staleHits,
      staleHits,
      misses,
      hitRate: answered && answered / (answered + misses),
      sets,
      deletes,
      ...memory,
      errors: { ...this.#errors },
      tiers: {
        memory: { hits: this.memoryHits, misses: this.memoryMisses },
        shared: { hits: this.sharedHits, misses: this.sharedMisses },
      },
      loadLatency: this.#load.read(),
      storeLatency: this.store.read(),
    };
  }
}
