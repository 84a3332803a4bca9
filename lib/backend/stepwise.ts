import { sameBytes } from "../base/buffer.ts";
import type { Clock } from "../base/clock.ts";
import { KeyedQueue } from "../base/keyed_queue.ts";
import { backoff, ignore, sleep } from "../base/wait.ts";
import { FROM_BEHIND, type Store, type StoreOptions } from "../stores/store.ts";
import {
  type CacheBackend,
  type Claimed,
  type ClaimRequest,
  type Commit,
  fingerprint,
  KEY_MARK,
  lockOf,
  type Marks,
  newToken,
  type Reading,
  type Slot,
  type Steps,
  type Verdict,
} from "./cache_backend.ts";

type Coordination = Pick<CacheBackend, "locks" | "announce" | "catchUp">;

/** Skips any copy that a store keeps in front of the shared one. */
const DEEP = { [FROM_BEHIND]: true } as StoreOptions;
const WRITE_LOCK_MS = 5000;
/** How long a reader or a load waits for another's write. */
const BRIEF_MS = 250;

/**
 * The steps, where an entry and its marks cannot share a script: on a Cluster, or with a Store.
 * A short lock on each key's writes stands in for the script's atomicity.
 */
export class Stepwise implements Steps {
  /** Nothing is saved by waiting for one key with another. */
  readonly batchSize = 1;
  readonly #store: Store;
  readonly #marks: Marks;
  readonly #backend: Coordination;
  readonly #clock: Clock;
  readonly #writes = new KeyedQueue();

  constructor(store: Store, marks: Marks, backend: Coordination, clock: Clock) {
    this.#store = store;
    this.#marks = marks;
    this.#backend = backend;
    this.#clock = clock;
  }

  read(slots: readonly Partial<Slot>[]): Promise<Reading[]> {
    return Promise.all(slots.map((slot) => this.#read(slot)));
  }

  async readAgain(slot: Slot, last: Reading): Promise<Reading | undefined> {
    const differs = ({ value, tokens }: Reading): boolean =>
      tokens[KEY_MARK] !== last.tokens[KEY_MARK] || !sameBytes(value, last.value);
    let next = last;
    await this.#poll(BRIEF_MS, async () => {
      const [writer] = await this.#backend.locks.holders([writeLockOf(slot)]);
      return differs(next = await this.#read(slot, DEEP)) || !writer;
    });
    return differs(next) ? next : undefined;
  }

  claim(requests: readonly ClaimRequest[]): Promise<Claimed[]> {
    return Promise.all(
      requests.map(async ({ key, marks, holdMs, lock: how, owner, wantsValue }) => {
        const tokens = await this.#marks.capture(marks, holdMs);
        const name = lockOf(key, tokens);
        const { locks, catchUp } = this.#backend;
        const [holder] = how
          ? await Promise.all([locks.take(name, owner, holdMs, how), catchUp()])
          : [];
        try {
          // After the lock: another load may have ended just before we took it.
          const stored = wantsValue ? await this.#store.get(key, DEEP) : undefined;
          return { tokens, value: stored?.value, lock: how && { name, holder } };
        } catch (error) {
          if (holder === owner) locks.release(name, owner).catch(ignore);
          throw error;
        }
      }),
    );
  }

  commit(commits: readonly Commit[]): Promise<Verdict[]> {
    return Promise.all(commits.map(async (commit) => {
      const { entry, lock, marks } = commit;
      try {
        if (!entry) return await this.#check(commit);
        return await this.#writes.run(marks[KEY_MARK], () => this.#write(commit));
      } finally {
        if (lock) this.#backend.locks.release(lock.name, lock.owner, lock.outcome).catch(ignore);
      }
    }));
  }

  async free(key: string, how: "key" | "prefix"): Promise<void> {
    await (how === "key" ? this.#store.delete(key) : this.#store.clear?.(key));
  }

  async #read({ key, marks }: Partial<Slot>, options?: StoreOptions): Promise<Reading> {
    const [stored, tokens] = await Promise.all([
      key === undefined ? undefined : this.#store.get(key, options),
      this.#marks.read(marks!),
    ]);
    return { value: stored?.value, tokens };
  }

  /**
   * 1. Two processes each write an entry with a new token, and then that token.
   * 2. The entry of one lands last, and the token of the other.
   * 3. Without the lock, they would disagree for good, and the key would be gone.
   */
  async #write(commit: Commit): Promise<Verdict> {
    const { locks, announce } = this.#backend;
    const { key, marks } = commit;
    const { bytes, lifeMs, keyToken } = commit.entry!;
    const [name, owner] = [writeLockOf(commit), newToken()];
    const take = async (): Promise<boolean> =>
      await locks.take(name, owner, WRITE_LOCK_MS, "if free") === owner;
    if (!await this.#poll(keyToken ? 2 * WRITE_LOCK_MS : BRIEF_MS, take)) return "unknown";
    try {
      const verdict = await this.#check(commit);
      if (verdict !== "held") return verdict;
      await this.#store.set(key, bytes, lifeMs === Infinity ? {} : { ttlMs: lifeMs });
      if (keyToken) await this.#marks.replace(marks[KEY_MARK], keyToken, lifeMs);
    } finally {
      locks.release(name, owner).catch(ignore);
    }
    if (keyToken) await announce({ kind: "invalidate", marks: [marks[KEY_MARK]] });
    return "held";
  }

  async #check({ key, marks, ifTokens, ifValue, lock, entry }: Commit): Promise<Verdict> {
    const [verdict, holder, stored] = await Promise.all([
      this.#marks.renew(marks, ifTokens ?? [], entry?.lifeMs ?? 1),
      lock && this.#backend.locks.holders([lock.name]),
      ifValue === undefined ? undefined : this.#store.get(key, DEEP),
    ]);
    if (holder?.[0] !== lock?.owner) return "changed";
    if (ifValue !== undefined && fingerprint(stored?.value) !== ifValue) return "changed";
    return ifTokens ? verdict : "held";
  }

  async #poll(ms: number, isDone: () => Promise<boolean>): Promise<boolean> {
    const deadline = this.#clock.monotonic() + ms;
    for (let tries = 1; !await isDone(); tries++) {
      if (this.#clock.monotonic() >= deadline) return false;
      await sleep(this.#clock, backoff(tries, 1, 20));
    }
    return true;
  }
}

/** By the key's mark, which every `version` shares. */
function writeLockOf({ marks }: Slot): string {
  return lockOf(marks[KEY_MARK], []);
}
