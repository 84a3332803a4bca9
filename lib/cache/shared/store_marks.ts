import { Buffer } from "node:buffer";
import {
  type MarkChange,
  type Marks,
  newToken,
  type Verdict,
} from "../../backend/cache_backend.ts";
import { asBuffer } from "../../base/buffer.ts";
import type { Clock } from "../../base/clock.ts";
import { unwrap, wrap } from "../../codec/envelope.ts";
import { hasCode } from "../../base/errors.ts";
import { EVERY_TIER, FROM_BEHIND, type Store, type StoreOptions } from "../../stores/store.ts";
import { KeyedQueue } from "../../base/keyed_queue.ts";

const STRICT = { [EVERY_TIER]: true } as StoreOptions;
/** A front tier may hold a mark for less than its real life, which must not be written back. */
const DEEP = { [FROM_BEHIND]: true } as StoreOptions;

/** Marks in a cache's own store, so that an embedded service's invalidations survive a restart. */
export class StoreMarks implements Marks {
  /** Guarded with the longest timeout of the caches that use it. */
  store: Store;
  readonly #prefix: string;
  readonly #clock: Clock;
  /** Without these, lengthening a mark's life could write it back just after it was deleted. */
  readonly #turns = new KeyedQueue();
  readonly #holding = new Set<string>();

  constructor(store: Store, prefix: string, clock: Clock) {
    this.store = store;
    this.#prefix = `${prefix}:mark:`;
    this.#clock = clock;
  }

  read(marks: readonly string[]): Promise<(string | undefined)[]> {
    return Promise.all(marks.map(async (mark) => (await this.#get(mark))?.token));
  }

  capture(marks: readonly string[], ttlMs: number): Promise<string[]> {
    return Promise.all(marks.map(async (mark) => (await this.#hold(mark, ttlMs, true))!));
  }

  async renew(
    marks: readonly string[],
    tokens: readonly string[],
    ttlMs: number,
  ): Promise<Verdict> {
    const current = await Promise.all(marks.map((mark) => this.#hold(mark, ttlMs, false)));
    // This process knows of its own invalidations. A store that merely forgets must not disable memory.
    return current.every((token, i) => token === tokens[i]) ? "held" : "unknown";
  }

  replace(mark: string, token: string, ttlMs: number): Promise<void> {
    return this.#turns.run(mark, () => this.#set(mark, token, ttlMs, STRICT));
  }

  async change({ kind, marks }: MarkChange): Promise<void> {
    await Promise.all(marks.map((mark) =>
      this.#turns.run(mark, async () => {
        if (kind === "invalidate") return await this.store.delete(this.#prefix + mark, STRICT);
        const found = await this.#get(mark, DEEP);
        if (!found) return;
        const [token, at = 0] = found.token.split("@");
        await this.#set(
          mark,
          `${token}@${Math.max(this.#clock.now(), Number(at) + 1)}`,
          found.ttlMs,
          STRICT,
        );
      })
    ));
  }

  async #hold(mark: string, ttlMs: number, create: boolean): Promise<string | undefined> {
    // Most calls find nothing to do, and every load asks, so those do not queue.
    const seen = await this.#get(mark);
    if (seen ? seen.ttlMs >= ttlMs : !create) return seen?.token;
    if (this.#holding.has(mark)) {
      await this.#turns.after(mark);
      return await this.#hold(mark, ttlMs, create);
    }
    this.#holding.add(mark);
    const held = this.#turns.run(mark, async () => {
      const found = await this.#get(mark, DEEP);
      const token = found?.token ?? (create ? newToken() : undefined);
      // Twice what is needed, so that a mark that many entries share is rarely written.
      if (token && (found?.ttlMs ?? 0) < ttlMs) await this.#set(mark, token, 2 * ttlMs);
      return token;
    });
    return await held.finally(() => this.#holding.delete(mark));
  }

  async #get(
    mark: string,
    options?: StoreOptions,
  ): Promise<{ token: string; ttlMs: number } | undefined> {
    try {
      const found = await this.store.get(this.#prefix + mark, options);
      return found &&
        { token: asBuffer(unwrap(found.value).body).toString(), ttlMs: found.ttlMs ?? Infinity };
    } catch (error) {
      if (!hasCode(error, "DAMAGED")) throw error;
    }
  }

  #set(mark: string, token: string, ttlMs: number, options?: StoreOptions): Promise<void> {
    const body = Buffer.from(token);
    const bytes = wrap({ codec: "mark", compression: 0, length: body.length, body });
    return this.store.set(this.#prefix + mark, bytes, { ...options, ttlMs });
  }
}
