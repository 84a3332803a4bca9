import { checkFunction } from "../base/check.ts";
import { toError } from "../base/errors.ts";
import { types } from "../base/platform.ts";
import { ignore } from "../base/wait.ts";
import type { ServiceEvent } from "./events.ts";

/** A service's event stream, and the one way that users' callbacks are called. */
export class Reporter {
  readonly #listeners = new Set<(event: ServiceEvent) => unknown>();

  subscribe(listener: (event: ServiceEvent) => unknown): () => void {
    checkFunction("a listener", listener);
    // A wrapper of its own, so that subscribing one function twice makes two subscriptions.
    const subscription = (event: ServiceEvent): unknown => listener(event);
    this.#listeners.add(subscription);
    return () => void this.#listeners.delete(subscription);
  }

  emit(event: ServiceEvent): void {
    // A listener that always throws would otherwise feed on the reports of its own failures.
    const failed = event.type === "listener:error" ? ignore : this.#failed;
    for (const listener of [...this.#listeners]) attempt(() => listener(event), failed);
  }

  /** Calls a user's callback. If it throws or rejects, that is an event and nothing more. */
  call<Args extends unknown[]>(
    callback: ((...args: Args) => unknown) | undefined,
    ...args: Args
  ): void {
    if (callback) attempt(() => callback(...args), this.#failed);
  }

  readonly #failed = (thrown: unknown): void => {
    this.emit({ type: "listener:error", error: toError(thrown) });
  };
}

function attempt(callback: () => unknown, failed: (thrown: unknown) => void): void {
  try {
    const result = callback();
    if (types.isPromise(result)) result.catch(failed);
  } catch (thrown) {
    failed(thrown);
  }
}
