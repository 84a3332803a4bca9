import type { Clock } from "../base/clock.ts";
import { Multimap } from "../base/multimap.ts";
import { dueAfter, repeat, type Schedule } from "../base/schedule.ts";
import type { Schedules } from "./read/context.ts";

/** One timer per schedule, so that mirrors on the same one send their checks in one round trip. */
export class SharedTimers implements Schedules {
  readonly dueAfter = dueAfter;
  readonly #clock: Clock;
  readonly #listeners = new Multimap<string, () => void>();
  readonly #stops = new Map<string, () => void>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  repeat(schedule: Schedule, listener: () => void): () => void {
    const key = JSON.stringify(schedule);
    this.#listeners.add(key, listener);
    if (!this.#stops.has(key)) {
      const anchored = { ...schedule, anchor: this.#clock.now() };
      const tick = (): void => this.#listeners.get(key).forEach((each) => each());
      this.#stops.set(key, repeat(this.#clock, anchored, tick));
    }
    return () => {
      if (!this.#listeners.delete(key, listener)) return;
      this.#stops.get(key)!();
      this.#stops.delete(key);
    };
  }
}
