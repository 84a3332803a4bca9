import type { Clock } from "../../base/clock.ts";
import { LastgoodError, messageOf } from "../../base/errors.ts";

const TIMEOUT_MS = 30_000;
/** Newer versions wait for a `select` this long, or twice as long as the last one took. */
const MIN_PATIENCE_MS = 1000;

/** An async `select` has failed. It may have met a passing fault, so it is worth another try. */
export class SelectFailure extends LastgoodError {}

/** Calls a mirror's `select`, and keeps one that hangs from holding the mirror up. */
export class Selector<T> {
  readonly #select: (value: T) => unknown;
  readonly #clock: Clock;
  #lastMs = 0;

  constructor(select: (value: T) => unknown, clock: Clock) {
    this.#select = select;
    this.#clock = clock;
  }

  /** `isSlow` is called if it is taking so long that newer versions should go ahead. */
  run(value: T, isSlow: () => void): unknown {
    const clock = this.#clock;
    const startedAt = clock.monotonic();
    const select = this.#select;
    const result = select(value);
    if (typeof (result as PromiseLike<unknown> | undefined)?.then !== "function") return result;
    return new Promise((resolve, reject) => {
      const timers = [
        clock.after(Math.max(MIN_PATIENCE_MS, 2 * this.#lastMs), isSlow),
        clock.after(
          TIMEOUT_MS,
          () => reject(new SelectFailure("TIMEOUT", "select gave no result in 30s")),
        ),
      ];
      Promise.resolve(result).then((selected) => {
        this.#lastMs = clock.monotonic() - startedAt;
        resolve(selected);
      }, (cause) => {
        const isOurs = cause instanceof LastgoodError;
        const message = isOurs ? cause.message : `Cannot use the value: ${messageOf(cause)}`;
        reject(new SelectFailure(isOurs ? cause.code : "REJECTED", message, { cause }));
      }).finally(() => timers.forEach((cancel) => cancel()));
    });
  }
}
