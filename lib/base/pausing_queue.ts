import { abortable, ignore } from "./wait.ts";

/**
 * Runs tasks one at a time, and only while somebody waits. A task whose caller has given up stands
 * still at its next `pause`, and goes on when a later caller needs the queue. So work that outlasts
 * one caller's timeout is neither lost nor begun twice.
 */
export class PausingQueue {
  #last: Promise<unknown> = Promise.resolve();
  #waiting = 0;
  #resume = ignore;

  async run<T>(
    signal: AbortSignal,
    task: (pause: () => Promise<void> | void) => Promise<T>,
  ): Promise<T> {
    this.#waiting++;
    this.#resume();
    const result = this.#last.then(() => (signal.throwIfAborted(), task(this.#pause)));
    this.#last = result.then(ignore, ignore);
    try {
      return await abortable(signal, result);
    } finally {
      this.#waiting--;
    }
  }

  readonly #pause = (): Promise<void> | void => {
    if (this.#waiting === 0) return new Promise((resolve) => this.#resume = resolve);
  };
}
