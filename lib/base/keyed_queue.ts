import { ignore } from "./wait.ts";

/** Runs tasks with the same key one after another. */
export class KeyedQueue {
  readonly #last = new Map<string, Promise<void>>();

  /** How many keys have work. */
  get size(): number {
    return this.#last.size;
  }

  has(key: string): boolean {
    return this.#last.has(key);
  }

  run<T>(key: string, task: () => Promise<T>): Promise<T> {
    const result = this.after(key).then(task);
    const last: Promise<void> = result.then(ignore, ignore).then(() => {
      if (this.#last.get(key) === last) this.#last.delete(key);
    });
    this.#last.set(key, last);
    return result;
  }

  /** Resolves once the tasks so far have ended: those with this key, or else all. */
  after(key?: string): Promise<unknown> {
    return key === undefined
      ? Promise.all(this.#last.values())
      : this.#last.get(key) ?? Promise.resolve();
  }
}
