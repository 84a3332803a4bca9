import { types } from "node:util";
import { parseDurationOrZero } from "../base/duration.ts";
import { ignore } from "../base/wait.ts";
import type { CacheContext } from "./context.ts";
import { Entry } from "./memory/entry.ts";
import type { CacheSettings, StaleWindows } from "./settings.ts";
import type { Meter } from "./stats.ts";
import type { Subject } from "./call.ts";

/** What a cache's options say about an entry. */
export class Rules {
  readonly #context: CacheContext;
  readonly #settings: CacheSettings;
  readonly #meter: Meter;
  /** Whether a hit is only a matter of age. */
  readonly #simple: boolean;

  constructor(context: CacheContext, settings: CacheSettings, meter: Meter) {
    const { validate, maxHits, idleMs, memory, onEvent } = settings;
    this.#context = context;
    this.#settings = settings;
    this.#meter = meter;
    this.#simple = !validate && maxHits === Infinity && !idleMs && !memory.sliding && !onEvent;
  }

  /** What `cacheIf` says, which may be a promise. It never throws or rejects. */
  admits({ args }: Subject, value: unknown): boolean | Promise<boolean> {
    const { cacheIf } = this.#settings;
    const refuse = (error: unknown): boolean => !!this.#meter.report("callback", error);
    try {
      const verdict = !cacheIf || cacheIf(value, ...args);
      const isAsync = typeof (verdict as PromiseLike<boolean> | undefined)?.then === "function";
      return isAsync ? Promise.resolve(verdict).then(Boolean, refuse) : !!verdict;
    } catch (error) {
      return refuse(error);
    }
  }

  /** Gives nothing if `ttl` says zero, and throws if `ttl` does. */
  entryFor(
    { key, args, ttlMs: given }: Subject,
    tagMarks: readonly string[],
    value: unknown,
  ): Entry | undefined {
    const { backend, clock } = this.#context;
    const { ttl, graceMs } = this.#settings;
    const ttlMs = given ??
      (typeof ttl === "number"
        ? ttl
        : parseDurationOrZero("the result of ttl()", ttl(value, ...args)));
    if (ttlMs === 0) return undefined;
    return this.setHotAge(
      new Entry(key, tagMarks, value, backend.now(), clock.monotonic(), ttlMs, ttlMs + graceMs),
    );
  }

  /** The same for a load, whose caller must get the value whatever `ttl` does. */
  entryForResult(subject: Subject, tagMarks: readonly string[], value: unknown): Entry | undefined {
    return this.#attempt(() => this.entryFor(subject, tagMarks, value));
  }

  isTransient(error: unknown): boolean {
    const { transient } = this.#settings;
    return !transient || (this.#attempt(() => decided("transient", transient(error))) ?? true);
  }

  /** Sets the age below which a hit needs no further thought. */
  setHotAge(entry: Entry): Entry {
    entry.hotMs = this.#simple ? this.#dueMs(entry) : 0;
    return entry;
  }

  isValid(entry: Entry, now: number): boolean {
    const { validate } = this.#settings;
    return !validate || !!this.#attempt(() => decided("validate", validate(entry.view(now))));
  }

  /** Whether a caller gets it without waiting for a load. */
  serves(entry: Entry, now: number): boolean {
    return entry.hits < this.#settings.maxHits &&
      (entry.lasts(now) || entry.lasts(now, this.windowsOf(entry).staleMs));
  }

  /** Whether it may answer for a load that fails or is slow. */
  standsIn(entry: Entry, now: number): boolean {
    return entry.lasts(now, this.windowsOf(entry).staleIfErrorMs);
  }

  windowsOf(entry: Entry): StaleWindows {
    return this.#settings.windowsOf?.(entry.value) ?? this.#settings;
  }

  /** Whether it is time for the next load. */
  isDue(entry: Entry, now: number): boolean {
    return now >= this.dueAt(entry);
  }

  dueAt(entry: Entry): number {
    return entry.bornAt + this.#dueMs(entry);
  }

  /** Gives nothing if the user's callback throws. */
  #attempt<T>(callback: () => T): T | undefined {
    try {
      return callback();
    } catch (error) {
      return this.#meter.report("callback", error);
    }
  }

  #dueMs({ ttlMs, bornAt }: Entry): number {
    const { early } = this.#settings;
    if (early === 1 || ttlMs === Infinity) return ttlMs;
    // The jitter comes from this process's clock: fixed for the entry, and different in each process.
    return Math.floor(ttlMs * early * (1 - Math.abs(Math.sin(bornAt)) / 10));
  }
}

/** For the result of a callback that cannot be waited for. */
function decided(option: string, verdict: unknown): boolean {
  if (!types.isPromise(verdict)) return !!verdict;
  verdict.catch(ignore);
  throw new TypeError(`Cannot use a promise as the result of ${option}: it must be synchronous`);
}
