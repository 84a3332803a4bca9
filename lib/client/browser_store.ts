import { LastgoodError, messageOf } from "../base/errors.ts";
import type { ClosableStore } from "../stores/store.ts";

// What is used of IndexedDB. The DOM's own types would clash with those of Node.
interface Pending<T> {
  readonly result: T;
  readonly error: unknown;
  onsuccess: unknown;
  onerror: unknown;
  onupgradeneeded: unknown;
}
interface Entries {
  get(key: string): Pending<Entry | undefined>;
  put(entry: Entry, key: string): Pending<unknown>;
  delete(key: unknown): Pending<unknown>;
}
interface Database {
  createObjectStore(name: string): void;
  transaction(name: string, mode: string): {
    objectStore(name: string): Entries;
    readonly error: unknown;
    oncomplete: unknown;
    onabort: unknown;
  };
  close(): void;
  onclose: unknown;
  onversionchange: unknown;
}
declare const indexedDB: { open(name: string): Pending<Database> };
declare const IDBKeyRange: { bound(from: string, to: string): unknown };

interface Entry {
  readonly value: Uint8Array;
  readonly expiresAt?: number;
}

const [DATABASE, ENTRIES] = ["lastgood", "entries"];

/** A store in the browser's IndexedDB, for a client's `snapshots`. All tabs of an origin share it. */
export function browserStore(): ClosableStore & { clear(prefix: string): Promise<void> } {
  let opening: Promise<Database> | undefined;

  function open(): Promise<Database> {
    return opening ??= new Promise((resolve, reject) => {
      const request = indexedDB.open(DATABASE);
      request.onupgradeneeded = () => request.result.createObjectStore(ENTRIES);
      request.onerror = () => reject(request.error);
      request.onsuccess = () => {
        // The browser closes it when the visitor clears the site's data.
        request.result.onclose = request.result.onversionchange = close;
        resolve(request.result);
      };
    });
  }

  async function close(): Promise<void> {
    const closing = opening;
    opening = undefined;
    await closing?.then((database) => database.close(), () => {});
  }

  async function run<T>(mode: string, use: (entries: Entries) => Pending<T>): Promise<T> {
    try {
      const transaction = (await open()).transaction(ENTRIES, mode);
      const request = use(transaction.objectStore(ENTRIES));
      return await new Promise((resolve, reject) => {
        transaction.oncomplete = () => resolve(request.result);
        transaction.onabort = () => reject(transaction.error);
      });
    } catch (cause) {
      await close();
      throw new LastgoodError("UNAVAILABLE", `Cannot use IndexedDB: ${messageOf(cause)}`, {
        cause,
      });
    }
  }

  const write = async (use: (entries: Entries) => Pending<unknown>): Promise<void> =>
    void await run("readwrite", use);

  return {
    async get(key) {
      const { value, expiresAt } = await run("readonly", (entries) => entries.get(key)) ?? {};
      if (expiresAt === undefined) return value && { value };
      return expiresAt > Date.now() ? { value: value!, ttlMs: expiresAt - Date.now() } : undefined;
    },
    set(key, bytes, { ttlMs = Infinity } = {}) {
      // A copy, since a view would be stored with all of its buffer.
      const entry = {
        value: new Uint8Array(bytes),
        ...ttlMs < Infinity && { expiresAt: Date.now() + ttlMs },
      };
      return write((entries) => entries.put(entry, key));
    },
    delete: (key) => write((entries) => entries.delete(key)),
    clear: (prefix) =>
      write((entries) => entries.delete(IDBKeyRange.bound(prefix, `${prefix}\uffff`))),
    close,
  };
}
