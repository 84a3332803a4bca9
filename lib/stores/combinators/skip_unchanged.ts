import { sameBytes } from "../../base/buffer.ts";
import { checkStore, type Store } from "../store.ts";

/**
 * Reads before each write, and skips it if the store has those bytes already, for at least nine tenths
 * of the time asked for and no longer. For stores where a write costs far more than a read.
 */
export function skipUnchanged(store: Store): Store {
  checkStore("the store to spare", store);
  return {
    get: store.get.bind(store),
    delete: store.delete.bind(store),
    setIfAbsent: store.setIfAbsent?.bind(store),
    clear: store.clear?.bind(store),
    size: store.size?.bind(store),
    purge: store.purge?.bind(store),
    close: store.close?.bind(store),
    async set(key, value, options = {}) {
      const old = await store.get(key, { signal: options.signal }).catch(() => undefined);
      const [left, wanted] = [old?.ttlMs ?? Infinity, options.ttlMs ?? Infinity];
      if (old && sameBytes(old.value, value) && left <= wanted && left >= 0.9 * wanted) return;
      await store.set(key, value, options);
    },
  };
}
