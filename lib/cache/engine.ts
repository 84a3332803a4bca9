import { EVERYTHING, type MarkChange } from "../backend/cache_backend.ts";
import type { Clock } from "../base/clock.ts";
import { hasCode, LastgoodError, messageOf } from "../base/errors.ts";
import { ceilingOf } from "../base/host_clock.ts";
import type { Call, Subject, Target } from "./call.ts";
import type { CacheContext } from "./context.ts";
import { type Key, keyToText } from "./key.ts";
import { noteUse, putInDoubt } from "./load/doubt.ts";
import { Flights } from "./load/flight.ts";
import { NeverDie } from "./load/never_die.ts";
import { Retries } from "./load/retries.ts";
import { ChangeLog } from "./memory/change_log.ts";
import type { Entry } from "./memory/entry.ts";
import { Memory } from "./memory/memory.ts";
import { estimateBytes } from "./memory/size.ts";
import type { TagCells } from "./memory/tag_cells.ts";
import { Rules } from "./rules.ts";
import type { CacheSettings } from "./settings.ts";
import {
  type Invalidatable,
  type InvalidationResult,
  type Invalidator,
  nameMark,
} from "./shared/invalidator.ts";
import { SharedTier, type Sharing } from "./shared/shared_tier.ts";
import type { CacheStats, Meter } from "./stats.ts";

/** The parts of one cache, and its memory's side of each operation. get.ts and set.ts drive it. */
export class Engine implements Invalidatable {
  enabled = true;
  readonly context: CacheContext;
  readonly clock: Clock;
  readonly settings: CacheSettings;
  readonly meter: Meter;
  readonly rules: Rules;
  readonly memory: Memory;
  readonly changes: ChangeLog = new ChangeLog();
  readonly retries: Retries = new Retries();
  readonly flights: Flights;
  readonly shared: SharedTier | undefined;
  readonly neverDie: NeverDie | undefined;
  readonly #invalidator: Invalidator;
  readonly #tags: TagCells;
  readonly #latestNow: () => number;

  constructor(
    context: CacheContext,
    settings: CacheSettings,
    invalidator: Invalidator,
    meter: Meter,
    sharing: Sharing | undefined,
    refreshIfDue: (cache: Engine, call: Call) => Promise<number | undefined>,
  ) {
    const { idleMs, memory, graceMs } = settings;
    this.context = context;
    this.clock = context.clock;
    this.settings = settings;
    this.meter = meter;
    this.rules = new Rules(context, settings, meter);
    this.#invalidator = invalidator;
    this.#tags = invalidator.tags;
    this.#latestNow = ceilingOf(this.clock);
    this.memory = new Memory(
      memory,
      graceMs,
      this.#tags,
      this.clock,
      (key) => meter.notify("evict", key),
    );
    this.flights = new Flights(this.clock, this.changes);
    this.shared = sharing && new SharedTier(this, sharing);
    this.neverDie = idleMs === undefined
      ? undefined
      : new NeverDie(this.clock, idleMs, memory.max || 10_000, {
        refresh: (call) => refreshIfDue(this, call),
        idle: (key) => this.memory.delete(key),
      });
    invalidator.register(this, settings.name);
  }

  /** A plain, fresh hit: one look-up, one reading of the clock, and no allocation. */
  hit(key: Key): Entry | undefined {
    const entry = this.memory.entries.get(key);
    if (entry === undefined || entry.checked !== this.#tags.changes) return undefined;
    if (!this.enabled || this.#latestNow() - entry.bornAt >= entry.hotMs) return undefined;
    this.memory.policy.hit(entry);
    this.meter.memoryHits++;
    return entry;
  }

  /** Counts any other hit. */
  serve(entry: Entry, now: number, counter: "memoryHits" | "otherHits"): unknown {
    const isFresh = entry.lasts(now);
    this.meter[counter]++;
    if (!isFresh) this.meter.staleHits++;
    entry.hits++;
    noteUse(entry);
    this.memory.hit(entry, now);
    this.meter.notify(isFresh ? "hit" : "stale", entry.key);
    return entry.value;
  }

  targetOf({ key, self, args, tagMarks }: Subject): Target {
    const required = this.settings.tagMarksOf(self, args);
    return {
      key,
      required,
      tagMarks: tagMarks ? [...new Set([...required, ...tagMarks])] : required,
    };
  }

  /** The entry, fresh or stale, if `validate` accepts it. */
  readMemory(key: Key, now: number): Entry | undefined {
    const entry = this.memory.get(key, now);
    if (!entry || this.rules.isValid(entry, now)) return entry;
    this.memory.delete(key);
  }

  putInMemory(entry: Entry): void {
    if (this.settings.memory.max === 0) return;
    entry.bytes ||= estimateBytes(entry.value);
    this.memory.set(entry, this.clock.monotonic());
  }

  /**
   * Takes what the shared tier gave to a read that began at the change `since`, and returns the later
   * of that and what memory holds.
   * 1. Redis sends us an entry.
   * 2. Its invalidation comes on another connection, and arrives first.
   * 3. Without the check, memory would keep the entry for the rest of its ttl.
   */
  copyToMemory(entry: Entry, since: number, now: number): Entry {
    const held = this.memory.get(entry.key, now);
    if (held && held.createdAt >= entry.createdAt && (held.lasts(now) || !entry.lasts(now))) {
      return held;
    }
    if (!this.changes.since(since, entry.key, entry.tagMarks)) this.putInMemory(entry);
    return entry;
  }

  /** The shared tier has failed. The call goes on without it, unless `onOutage` says otherwise. */
  outage(error: unknown): undefined {
    if (this.settings.onOutage === "throw") throw this.unavailable(error);
    return this.meter.report("store", error);
  }

  unavailable(cause: unknown): Error {
    this.meter.report("store", cause);
    if (hasCode(cause, "UNAVAILABLE", "CLOSED", "TOO_LARGE")) return cause;
    return new LastgoodError("UNAVAILABLE", `Cannot use the cache's store: ${messageOf(cause)}`, {
      cause,
    });
  }

  /** Everywhere. Without a key, the whole cache. */
  async change(kind: MarkChange["kind"], key?: Key): Promise<InvalidationResult> {
    if (this.settings.name === undefined) {
      this.apply(kind, key);
      return { shared: true };
    }
    const [result] = await Promise.all([
      this.#invalidator.change({ kind, marks: [this.#markOf(key)] }),
      kind === "invalidate" &&
      this.shared?.free(key).catch((error) => this.meter.report("store", error)),
    ]);
    return result;
  }

  /** Invalidates every copy of the key but the one in this cache's memory. */
  async invalidateOthers(key: Key): Promise<InvalidationResult> {
    if (this.settings.name === undefined) return { shared: true };
    return await this.#invalidator.change({ kind: "invalidate", marks: [this.#markOf(key)] }, this);
  }

  /** Has the other processes drop the key from memory. Its marks stay as they are. */
  announce(key: Key): Promise<void> {
    return this.context.backend.cache.announce({ kind: "invalidate", marks: [this.#markOf(key)] });
  }

  /** A process does not hear its own announcements, so its other caches of this name are told here. */
  announceHere(key: Key): void {
    this.#invalidator.apply({ kind: "invalidate", marks: [this.#markOf(key)] }, this);
  }

  apply(kind: MarkChange["kind"], key?: Key): void {
    const { memory, changes } = this;
    if (key === undefined) changes.noteMark(kind, EVERYTHING);
    else changes.noteKey(kind, key);
    if (kind === "invalidate") return key === undefined ? memory.clear() : memory.delete(key);
    const entries = key === undefined ? memory.entries.values() : [memory.entries.get(key)];
    const now = this.clock.monotonic();
    for (const entry of entries) entry?.expire(now, this.settings.graceMs);
    // Everything is expired only when a wipe has hidden what was invalidated.
    if (key !== undefined) return;
    memory.entries.forEach(putInDoubt);
    this.flights.putInDoubt();
  }

  applyToTag(kind: MarkChange["kind"], mark: string, isInUse: boolean): void {
    this.changes.noteMark(kind, mark);
    if (isInUse) this.memory.sweepBy(0);
  }

  stats(): CacheStats {
    const { entries, bytes, evictions } = this.memory;
    return this.meter.read({ entries: entries.size, bytes, evictions });
  }

  /** Leaves nothing behind that holds up this process or others. */
  async close(): Promise<void> {
    this.neverDie?.close();
    this.memory.clear();
    this.flights.close();
    await this.shared?.close();
  }

  #markOf(key?: Key): string {
    return nameMark(this.settings.name!) + (key === undefined ? "" : `:${keyToText(key)}`);
  }
}
