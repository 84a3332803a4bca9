import { type Clock, systemClock } from "../base/clock.ts";

interface Timer {
  readonly at: number;
  readonly callback: () => void;
  cancel?: () => void;
}

/** A clock whose timers are set only while a call of the program is running. One that came due in between fires in the next. */
export class CallClock implements Clock {
  readonly now = systemClock.now;
  readonly monotonic = systemClock.monotonic;
  readonly #timers = new Set<Timer>();
  #calls = 0;
  /** Called when the last running call has ended. */
  onIdle = (): void => {};

  after(ms: number, callback: () => void): () => void {
    const timer: Timer = { at: this.monotonic() + ms, callback };
    this.#timers.add(timer);
    if (this.#calls > 0) this.#arm(timer);
    return () => {
      this.#timers.delete(timer);
      timer.cancel?.();
    };
  }

  async during<T>(task: () => Promise<T>): Promise<T> {
    this.#calls++;
    // All of them again, since a platform drops the timers of a request that it has cut short.
    for (const timer of this.#timers) this.#arm(timer);
    try {
      return await task();
    } finally {
      if (--this.#calls === 0) {
        this.#timers.forEach((timer) => timer.cancel?.());
        this.onIdle();
      }
    }
  }

  #arm(timer: Timer): void {
    timer.cancel?.();
    const fire = (): unknown => this.#timers.delete(timer) && timer.callback();
    timer.cancel = systemClock.after(timer.at - this.monotonic(), fire, { keepAlive: true });
  }
}
