import { checkInteger, checkOptions, hasMethods, refuse } from "../../base/check.ts";
import { LastgoodError, messageOf } from "../../base/errors.ts";
import { KeyedQueue } from "../../base/keyed_queue.ts";
import { checkStore, type ClosableStore, type Store } from "../store.ts";

/** A store of a `fanout`, with how much it may hold. */
export interface FanoutMember {
  /** If it reports its size, what it already holds counts towards `maxBytes`. */
  store: Store;
  /** A value that would take the store past this goes to another member. */
  maxBytes: number;
}

const RECOUNT_MS = 60_000;

/** Counts what this process has put in one store, on top of what the store says it held before. */
class Member {
  readonly store: Store;
  readonly #maxBytes: number;
  readonly #own = new Map<string, { bytes: number; expiresAt: number }>();
  #ownBytes = 0;
  #othersBytes = 0;
  #counting: Promise<void> | undefined;
  #countedAt = -Infinity;
  #soonestExpiry = Infinity;

  constructor(given: Store | FanoutMember) {
    const member = hasMethods(given, "get")
      ? { store: given as Store, maxBytes: Infinity }
      : given as FanoutMember;
    checkOptions("a member of fanout()", member, ["store", "maxBytes"]);
    this.store = checkStore("a member's store", member.store);
    this.#maxBytes = checkInteger("maxBytes", member.maxBytes, 1);
  }

  /** Resolves to whether there is room, which is then taken. */
  async reserve(key: string, bytes: number, ttlMs: number): Promise<boolean> {
    if (this.#maxBytes === Infinity) return true;
    if (performance.now() - this.#countedAt > RECOUNT_MS) {
      this.#countedAt = performance.now();
      this.#counting = this.#count();
    }
    await this.#counting;
    if (!this.#fits(key, bytes) && this.#soonestExpiry <= performance.now()) this.#forgetExpired();
    if (!this.#fits(key, bytes)) return false;
    this.forget(key);
    const expiresAt = performance.now() + ttlMs;
    this.#own.set(key, { bytes, expiresAt });
    this.#ownBytes += bytes;
    this.#soonestExpiry = Math.min(this.#soonestExpiry, expiresAt);
    return true;
  }

  forget(key: string): void {
    this.#ownBytes -= this.#own.get(key)?.bytes ?? 0;
    this.#own.delete(key);
  }

  cleared(prefix: string): void {
    for (const key of this.#own.keys()) if (key.startsWith(prefix)) this.forget(key);
    this.recount();
  }

  recount(): void {
    this.#countedAt = -Infinity;
  }

  #fits(key: string, bytes: number): boolean {
    return this.#othersBytes + this.#ownBytes - (this.#own.get(key)?.bytes ?? 0) + bytes <=
      this.#maxBytes;
  }

  async #count(): Promise<void> {
    this.#forgetExpired();
    // If it cannot say, the last count stands.
    const total = await this.store.size?.().catch(() => undefined);
    if (total !== undefined) this.#othersBytes = Math.max(0, total - this.#ownBytes);
  }

  #forgetExpired(): void {
    this.#soonestExpiry = Infinity;
    for (const [key, { expiresAt }] of this.#own) {
      if (expiresAt <= performance.now()) this.forget(key);
      else this.#soonestExpiry = Math.min(this.#soonestExpiry, expiresAt);
    }
  }
}

/** As a disk, SQLite, PostgreSQL and Redis say it. */
function isFull(error: unknown): boolean {
  const { code, cause } = Object(error);
  return [code, cause?.code].some((each) => ["ENOSPC", "EDQUOT", "53100"].includes(each)) ||
    /disk is full|OOM command not allowed/.test(messageOf(error));
}

/** Fills one store up to its `maxBytes` or until it is full, then the next, and reads from whichever has the key. */
export function fanout(members: readonly (Store | FanoutMember)[]): ClosableStore {
  if (!Array.isArray(members) || members.length === 0) {
    refuse("stores", members, "an array of at least one store");
  }
  const pool = members.map((member) => new Member(member));
  const queue = new KeyedQueue();
  const remove = (key: string, from: Member[], options?: object): Promise<unknown> =>
    Promise.all(
      from.map((member) => member.store.delete(key, options).then(() => member.forget(key))),
    );

  return {
    async get(key, options) {
      await queue.after(key);
      for (const { store } of pool) {
        const found = await store.get(key, options);
        if (found) return found;
      }
    },
    set: (key, value, options) =>
      queue.run(key, async () => {
        for (const member of pool) {
          if (!await member.reserve(key, value.length, options?.ttlMs ?? Infinity)) continue;
          try {
            await member.store.set(key, value, options);
          } catch (error) {
            member.forget(key);
            if (isFull(error)) continue;
            throw error;
          }
          return void await remove(key, pool.filter((other) => other !== member), options);
        }
        throw new LastgoodError(
          "TOO_LARGE",
          "Cannot store the value: every store of the fanout is full",
        );
      }),
    delete: (key, options) => queue.run(key, async () => void await remove(key, pool, options)),
    async clear(prefix, options) {
      await Promise.all(
        pool.map((member) =>
          member.store.clear?.(prefix, options).then(() => member.cleared(prefix))
        ),
      );
    },
    async purge(options) {
      await Promise.all(
        pool.map((member) => member.store.purge?.(options).then(() => member.recount())),
      );
    },
    close: async () => void await Promise.all(pool.map(({ store }) => store.close?.())),
  };
}
