import { Alarm, type Clock } from "../../base/clock.ts";
import type { Key } from "../key.ts";
import type { Call } from "../call.ts";
import type { Entry } from "../memory/entry.ts";

interface NeverDieHooks {
  /** Refreshes the key if it is due. Resolves to when it is due next, or to nothing to let it go. */
  refresh(call: Call): Promise<number | undefined>;
  idle(key: Key): void;
}

interface Kept {
  call: Call;
  usedAt: number;
  readonly alarm: Alarm;
}

/** Keeps the keys that this process uses refreshed. Every process does, and the load lock picks one. */
export class NeverDie {
  /** Least recently used first. */
  readonly #kept = new Map<Key, Kept>();
  readonly #clock: Clock;
  readonly #idleMs: number;
  readonly #maxKeys: number;
  readonly #hooks: NeverDieHooks;
  #closed = false;

  constructor(clock: Clock, idleMs: number, maxKeys: number, hooks: NeverDieHooks) {
    this.#clock = clock;
    this.#idleMs = idleMs;
    this.#maxKeys = maxKeys;
    this.#hooks = hooks;
  }

  used(call: Call, now: number): void {
    if (this.#closed) return;
    const known = this.#kept.get(call.key);
    const kept = Object.assign(known ?? { alarm: new Alarm(this.#clock) }, { call, usedAt: now });
    this.#kept.delete(call.key);
    this.#kept.set(call.key, kept);
    if (known) return;
    const [oldest] = this.#kept.keys();
    if (this.#kept.size > this.#maxKeys) this.#drop(oldest);
    this.#refresh(kept);
  }

  /** Lets the entry live until the key would be idle, counting from `time`. */
  prolong(entry: Entry, time: number): void {
    entry.lifeMs = Math.max(entry.lifeMs, Math.ceil(time - entry.bornAt + this.#idleMs));
  }

  close(): void {
    this.#closed = true;
    for (const key of this.#kept.keys()) this.#drop(key);
  }

  async #refresh(kept: Kept): Promise<void> {
    const { key } = kept.call;
    const dueAt = await this.#hooks.refresh(kept.call).catch(() => undefined);
    if (this.#kept.get(key) !== kept) return;
    if (dueAt === undefined || dueAt === Infinity) return this.#drop(key);
    kept.alarm.set(Math.max(1, dueAt - this.#clock.monotonic()), () => {
      if (this.#clock.monotonic() - kept.usedAt < this.#idleMs) return this.#refresh(kept);
      this.#drop(key);
      this.#hooks.idle(key);
    });
  }

  #drop(key: Key): void {
    this.#kept.get(key)?.alarm.clear();
    this.#kept.delete(key);
  }
}
