import type { Clock } from "../../base/clock.ts";
import type { Schedule } from "../../base/schedule.ts";
import type { Schedules } from "./context.ts";

/** For an event loop that is only busy. */
const SLACK_MS = 1000;

/**
 * Notices that a mirror's timers do not run, as in a function that is frozen between requests. Such
 * a mirror hears nothing, and no pull fails either. Without this it would go on saying "fresh".
 */
export class CheckTimer {
  readonly #clock: Clock;
  readonly #schedules: Schedules;
  readonly #schedule: Schedule;
  #last!: { time: number; monotonic: number };

  constructor(clock: Clock, schedules: Schedules, schedule: Schedule) {
    this.#clock = clock;
    this.#schedules = schedules;
    this.#schedule = schedule;
    this.caughtUp();
  }

  /** Whether two checks in a row have not taken place, and no pull has succeeded since. */
  get hasStopped(): boolean {
    const { time, monotonic } = this.#last;
    const silentMs = this.#clock.monotonic() - monotonic - SLACK_MS;
    const { dueAfter } = this.#schedules;
    return silentMs > 0 &&
      time + silentMs > dueAfter(this.#schedule, dueAfter(this.#schedule, time));
  }

  ticked(): void {
    if (!this.hasStopped) this.caughtUp();
  }

  caughtUp(): void {
    this.#last = { time: this.#clock.now(), monotonic: this.#clock.monotonic() };
  }
}
