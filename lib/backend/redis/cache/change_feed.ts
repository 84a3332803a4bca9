import type { Buffer } from "node:buffer";
import { splitLine, textOf } from "../../../base/bytes.ts";
import { Alarm, systemClock } from "../../../base/clock.ts";
import { hasCode } from "../../../base/errors.ts";
import { ignore, Notifier } from "../../../base/wait.ts";
import { EVERYTHING, type MarkChange, newToken } from "../../cache_backend.ts";
import type { Link } from "../connection/link.ts";
import type { Sharding } from "../connection/sharding.ts";
import type { Subscriptions } from "../connection/subscriptions.ts";
import type { Client } from "../connection/client.ts";
import type { Keys } from "../keys.ts";
import { type Announced, changeScript, REMEMBERED_MS } from "./scripts.ts";

export interface RedisCacheParts {
  readonly link: Link;
  readonly subscriptions: Subscriptions;
  readonly sharding: Sharding;
  readonly keys: Keys;
  readonly redisTimeoutMs: number;
  now(): number;
}

/** How often the data connection is asked whether the subscriber has missed anything. */
const PROBE_MS = 2000;
const MAX_CATCH_UP_MS = 1000;

/**
 * Announcements of invalidations. Each is numbered, by Redis's time in microseconds, and names the one
 * before it. So a process that was cut off can tell whether it missed any, and otherwise keeps its memory.
 */
export class ChangeFeed {
  readonly sender = newToken();
  readonly #parts: RedisCacheParts;
  readonly #alarm = new Alarm(systemClock);
  readonly #news = new Notifier();
  #listener: (change: MarkChange) => void = ignore;
  #listeningSince = 0;
  #last: number | undefined;
  /** Unlike `#last`, it does not follow Redis back, so the same dump is noticed every time. */
  #highest = 0;
  /** The check that follows a reconnect, while it is running or if it has failed. */
  #check: Promise<void> | "failed" | undefined;
  /** A message has failed to come, and none has come since. */
  #deaf = false;

  constructor(parts: RedisCacheParts) {
    this.#parts = parts;
  }

  /** Changes the marks with these keys in the same command. */
  async announce(change: MarkChange, markKeys: string[] = []): Promise<void> {
    const { keys } = this.#parts;
    const args = [change.kind, keys.changes, JSON.stringify({ ...change, from: this.sender })];
    const reply = await this.call((redis) =>
      changeScript(redis, [...markKeys, keys.lastChange, keys.changeGaps], args)
    );
    await this.announced(reply!);
  }

  async announced([number, unsent]: Announced): Promise<void> {
    const { link, keys } = this.#parts;
    this.#highest = Math.max(this.#highest, Number(number));
    // Some servers let a script publish only to a channel in the slot of its keys.
    if (unsent) await link.callUrgently((redis) => redis.publish(keys.changes, unsent));
  }

  /**
   * Sends only once it is known that Redis has not brought invalidated marks back. A read would
   * trust them, and an announcement would replace the old number that gives them away.
   */
  call<T>(send: (client: Client) => Promise<T>, uploadBytes?: number): Promise<T> {
    const { link } = this.#parts;
    if (!this.#check || this.#highest === 0) return link.callUrgently(send, uploadBytes);
    return (this.#check === "failed" ? this.#recheck() : this.#check)
      .then(() => this.call(send, uploadBytes));
  }

  listen(listener: (change: MarkChange) => void): void {
    const { subscriptions, keys } = this.#parts;
    this.#listener = listener;
    this.#listeningSince = performance.now();
    subscriptions.add(keys.changes, {
      message: (message) => this.#heard(message),
      resync: () => void this.#recheck().catch(ignore),
    });
    this.#alarm.set(PROBE_MS, () => this.#probe());
  }

  async catchUp(): Promise<void> {
    const { link, keys } = this.#parts;
    await this.catchUpTo(Number(await link.callUrgently((redis) => redis.get(keys.lastChange))));
  }

  /** Waits to hear the announcement with this number. If it does not come, memory is dropped instead. */
  async catchUpTo(number: number): Promise<void> {
    const deadline = performance.now() + Math.min(MAX_CATCH_UP_MS, this.#parts.redisTimeoutMs);
    while (this.#missed(number)) {
      const leftMs = deadline - performance.now();
      if (leftMs > 0 && !this.#deaf) await this.#news.wait(systemClock, leftMs);
      else {
        this.#deaf = true;
        this.#last = number;
        this.#everything("invalidate");
      }
    }
  }

  async #probe(): Promise<void> {
    const wasDeaf = this.#deaf;
    try {
      await (this.#check === "failed" ? this.#recheck() : this.catchUp());
      if (wasDeaf && this.#deaf) this.#parts.subscriptions.reset("invalidations do not arrive");
    } catch (error) {
      if (hasCode(error, "CLOSED")) return;
    }
    this.#alarm.set(PROBE_MS, () => this.#probe());
  }

  #heard(message: Buffer): void {
    const [numbers, json] = splitLine(message);
    const [previous, number] = textOf(numbers).split(" ").map(Number);
    if (this.#missed(previous)) this.#everything("invalidate");
    this.#last = number || this.#last;
    // Until the check has passed, this may be a number of a Redis that went back.
    if (number > this.#highest && !this.#check && !this.#parts.link.failure) this.#highest = number;
    this.#deaf = false;
    this.#news.notify();
    try {
      const { from, kind, marks } = JSON.parse(textOf(json));
      if (from !== this.sender) {
        this.#listener({ kind: kind === "expire" ? kind : "invalidate", marks });
      }
    } catch {
      this.#everything("invalidate");
    }
  }

  #recheck(): Promise<void> {
    const check: Promise<void> = this.#compare().then(() => {
      if (this.#check === check) this.#check = undefined;
    }, (error) => {
      if (this.#check === check) this.#check = "failed";
      throw error;
    });
    return this.#check = check;
  }

  async #compare(): Promise<void> {
    const { link, keys, now } = this.#parts;
    const [known, highest] = [this.#last, this.#highest];
    const current = Number(await link.callUrgently((redis) => redis.get(keys.lastChange))) || 0;
    const isRemembered = now() - highest / 1000 < REMEMBERED_MS;
    if (
      isRemembered && current !== highest && (current < highest || await this.#skipped(highest))
    ) {
      await this.#voidShared(highest);
    }
    this.#highest = Math.max(this.#highest, current);
    if (this.#missed(current)) this.#everything("invalidate");
    // With the number gone there is no telling. Old values stay as a last resort, but only as that.
    else if (known !== undefined && (current === 0 || current < known)) this.#everything("expire");
    if (this.#last === known || current > this.#last!) this.#last = current;
    this.#deaf = false;
    this.#news.notify();
  }

  /**
   * 1. We hear of a number, and Redis goes back to before it.
   * 2. A process that never heard of it announces, so the last number is higher than ours again.
   * 3. What still shows the restore is that ours lies between two numbers that follow each other.
   */
  async #skipped(number: number): Promise<boolean> {
    const { link, keys } = this.#parts;
    const [previous] = await link.callUrgently((redis) =>
      redis.zrangebyscore(keys.changeGaps, `(${number}`, "+inf", "LIMIT", 0, 1).catch((error) =>
        error.name === "ReplyError" ? [] : Promise.reject(error)
      )
    );
    return Number(previous) < number;
  }

  /**
   * Redis has gone back in time, and may have brought invalidated entries back with it. The note
   * that we leave keeps later reconnects from voiding them all again, and goes with the next restore.
   */
  #voidShared(highest: number): Promise<void> {
    const { link, keys } = this.#parts;
    return link.callUrgently(async (redis) => {
      if (Number(await redis.get(keys.voidedThrough)) >= highest) return;
      await redis.del(keys.mark(EVERYTHING));
      await redis.set(keys.voidedThrough, String(highest), "PX", REMEMBERED_MS).catch(ignore);
    });
  }

  #missed(number: number): boolean {
    const since = this.#parts.now() - (performance.now() - this.#listeningSince);
    return number > (this.#last ?? since * 1000);
  }

  #everything(kind: MarkChange["kind"]): void {
    this.#listener({ kind, marks: [EVERYTHING] });
  }
}
