import type { Clock } from "../../base/clock.ts";
import { LastgoodError } from "../../base/errors.ts";
import { HAS, type KnowsKeys, type Store } from "../../stores/store.ts";

export interface TimedStore extends Pick<Store, "get" | "set" | "delete"> {
  /** Whether `has` is answered without reading the entry. */
  readonly isCheapToCheck: boolean;
  has(key: string): Promise<boolean>;
  /** Does nothing in a store that cannot list its keys. */
  clear(prefix: string): Promise<void>;
}

const READ_TIMEOUT_MS = 10_000;
const WRITE_TIMEOUT_MS = 60_000;

/** The same store, on which no call hangs. Its timers do not hold the process open. */
export function timedStore(store: Store, clock: Clock): TimedStore {
  function timed<T>(ms: number, call: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const controller = new AbortController();
    return new Promise((resolve, reject) => {
      const cancel = clock.after(ms, () => {
        controller.abort();
        reject(new LastgoodError("TIMEOUT", "the store did not answer in time"));
      });
      Promise.resolve(controller.signal).then(call).then(resolve, reject).then(cancel);
    });
  }

  const get: Store["get"] = (key) => timed(READ_TIMEOUT_MS, (signal) => store.get(key, { signal }));
  const has = (store as Partial<KnowsKeys>)[HAS];
  return {
    isCheapToCheck: !!has,
    has: async (key) => !!await (has ? timed(READ_TIMEOUT_MS, () => has(key)) : get(key)),
    clear: async (prefix) =>
      await timed(WRITE_TIMEOUT_MS, async (signal) => await store.clear?.(prefix, { signal })),
    get,
    set: (key, value) => timed(WRITE_TIMEOUT_MS, (signal) => store.set(key, value, { signal })),
    delete: (key) => timed(WRITE_TIMEOUT_MS, (signal) => store.delete(key, { signal })),
  };
}
