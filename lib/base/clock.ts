import { clearTimeout, setTimeout } from "./platform.ts";

/** Time and timers. Tests replace it to control both. */
export interface Clock {
  /** Milliseconds since the Unix epoch. */
  now(): number;
  /** Milliseconds since any fixed moment. Never goes back. */
  monotonic(): number;
  /**
   * Calls back once after `ms`, which may be `Infinity`, and returns the function that cancels it.
   * The timer holds the process open only with `keepAlive`.
   */
  after(ms: number, callback: () => void, options?: { keepAlive?: boolean }): () => void;
}

/** A longer `setTimeout` fires at once. */
const MAX_TIMER_MS = 2 ** 31 - 1;

/** Builds `Clock.after` on a pair of timer functions, which are looked up at each use. */
export function afterOn(
  timers: Pick<typeof globalThis, "setTimeout" | "clearTimeout">,
): Clock["after"] {
  return (ms, callback, options) => {
    const { setTimeout, clearTimeout } = timers;
    let timer: ReturnType<typeof setTimeout>;
    const arm = (left: number): void => {
      timer = left > MAX_TIMER_MS
        ? setTimeout(() => arm(left - MAX_TIMER_MS), MAX_TIMER_MS)
        : setTimeout(callback, Math.max(0, Math.ceil(left)));
      // A browser, or a test's stand-in, returns a number.
      if (!options?.keepAlive) timer.unref?.();
    };
    arm(ms);
    return () => clearTimeout(timer);
  };
}

/** For connections and leases: real timers, on which the wall clock has no effect. */
export const systemClock: Clock = {
  now: () => Date.now(),
  monotonic: () => performance.now(),
  after: afterOn({ setTimeout, clearTimeout }),
};

/**
 * For timing out on a server. A wait is four timers in a row, so a stall of our own event loop uses
 * up only one of them, and an answer that came meanwhile is read before the server is blamed.
 */
export const stallTolerantClock: Clock = {
  ...systemClock,
  after(ms, callback, options) {
    const alarm = new Alarm(systemClock, options);
    const step = (left: number): void =>
      left === 0 ? callback() : alarm.set(ms / 4, () => step(left - 1));
    step(4);
    return () => alarm.clear();
  },
};

/** One pending callback at most: setting it again replaces the last. */
export class Alarm {
  readonly #clock: Pick<Clock, "after">;
  readonly #options: { keepAlive?: boolean } | undefined;
  #cancel: (() => void) | undefined;

  constructor(clock: Pick<Clock, "after">, options?: { keepAlive?: boolean }) {
    this.#clock = clock;
    this.#options = options;
  }

  set(ms: number, callback: () => void): void {
    this.clear();
    this.#cancel = this.#clock.after(ms, callback, this.#options);
  }

  clear(): void {
    this.#cancel?.();
    this.#cancel = undefined;
  }
}
