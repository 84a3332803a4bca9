import type { Key } from "../key.ts";
import type { TagCell } from "./tag_cells.ts";

/** A cached value, as `peek` and `validate` see it. Times are milliseconds since the Unix epoch. */
export interface CacheEntry<T> {
  /** What the function returned, or what was set. */
  value: T;
  /** Stale from `expiresAt` on. */
  state: "fresh" | "stale";
  /** When the value was loaded or set. */
  createdAt: number;
  /** When it turns stale, or did. */
  expiresAt: number;
  /** The time since `createdAt`. */
  ageMs: number;
}

export const NO_CELLS: readonly TagCell[] = [];

const EPOCH = Date.now();

/**
 * A cached value inside a process. Its deadlines are ages, on the monotonic clock. Its numbers are
 * small and whole wherever they can be, since V8 gives any other number 16 bytes of its own.
 */
export class Entry {
  readonly key: Key;
  readonly value: unknown;
  readonly tagMarks: readonly string[];
  readonly #createdAt: number;
  readonly bornAt: number;
  /** Fresh below this age. */
  ttlMs: number;
  /** Gone from this age on. */
  lifeMs: number;
  /** Below this age a hit needs no further thought. */
  hotMs = 0;
  /** Leaves memory at this age, if that comes before `lifeMs`. */
  stayMs: number | undefined = undefined;
  bytes = 0;
  hits = 0;
  cells: readonly TagCell[] = NO_CELLS;
  /** The tag change that it was last checked against. */
  checked = 0;
  /** Every hit returns this same promise. */
  promise: Promise<unknown> | undefined = undefined;
  older: Entry | undefined = undefined;
  newer: Entry | undefined = undefined;

  constructor(
    key: Key,
    tagMarks: readonly string[],
    value: unknown,
    createdAt: number,
    bornAt: number,
    ttlMs: number,
    lifeMs: number,
  ) {
    this.key = key;
    this.tagMarks = tagMarks;
    this.value = value;
    this.#createdAt = Math.round(createdAt - EPOCH);
    this.bornAt = Math.floor(bornAt);
    this.ttlMs = ttlMs;
    this.lifeMs = lifeMs;
  }

  /** By the backend's clock. It also tells two loads of one key apart. */
  get createdAt(): number {
    return EPOCH + this.#createdAt;
  }

  /** When it leaves memory, on the monotonic clock. */
  get leavesAt(): number {
    return this.bornAt + Math.min(this.lifeMs, this.stayMs ?? Infinity);
  }

  /** Whether it is fresh at `now`, or has been stale for less than `graceMs`. */
  lasts(now: number, graceMs = 0): boolean {
    return now - this.bornAt < Math.min(this.ttlMs + graceMs, this.lifeMs);
  }

  /** Makes it stale from the monotonic time `at`. */
  expire(at: number, graceMs: number): void {
    this.ttlMs = Math.min(this.ttlMs, Math.floor(at - this.bornAt));
    this.lifeMs = Math.min(this.lifeMs, this.ttlMs + graceMs);
    this.hotMs = 0;
  }

  view(now: number): CacheEntry<unknown> {
    const { value, createdAt } = this;
    const ageMs = Math.max(0, Math.floor(now - this.bornAt));
    return {
      value,
      state: this.lasts(now) ? "fresh" : "stale",
      createdAt,
      expiresAt: createdAt + this.ttlMs,
      ageMs,
    };
  }
}
