import { Alarm, systemClock } from "../../../base/clock.ts";
import { hasCode } from "../../../base/errors.ts";
import type { Link } from "../connection/link.ts";

const PROBE_MS = 1500;

/** Notices with one command, however many datasets there are, that Redis has lost our writers or publishers. */
export class WipeProbe {
  readonly #link: Link;
  readonly #onWipe: () => void;
  readonly #alarm = new Alarm(systemClock);
  /** Our member of each sorted set. They are asked for in turn, and so are a Cluster's shards. */
  readonly #members = new Map<string, string>();

  constructor(link: Link, onWipe: () => void) {
    this.#link = link;
    this.#onWipe = onWipe;
  }

  watch(key: string, member: string): void {
    if (this.#members.size === 0) this.#alarm.set(PROBE_MS, () => this.#probe());
    this.#members.set(key, member);
  }

  forget(key: string, member: string): void {
    if (this.#members.get(key) === member) this.#members.delete(key);
    if (this.#members.size === 0) this.#alarm.clear();
  }

  async #probe(): Promise<void> {
    const [[key, member]] = this.#members;
    this.#members.delete(key);
    this.#members.set(key, member);
    this.#alarm.set(PROBE_MS, () => this.#probe());
    try {
      const score = await this.#link.call((redis) => redis.zscore(key, member));
      if (score === null && this.#members.has(key)) this.#onWipe();
    } catch (error) {
      if (hasCode(error, "CLOSED")) this.#alarm.clear();
    }
  }
}
