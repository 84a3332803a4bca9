import { Alarm, systemClock } from "../../../base/clock.ts";
import { hasCode } from "../../../base/errors.ts";
import type { Link } from "../connection/link.ts";

const PROBE_MS = 1500;

/** Notices with a command or two, however many datasets there are, that Redis has lost our writers or publishers. */
export class WipeProbe {
  readonly #link: Link;
  readonly #onWipe: () => void;
  readonly #alarm = new Alarm(systemClock);
  /** Our member of each sorted set. They are asked for in turn, and so are a Cluster's shards. */
  readonly #members = new Map<string, { member: string; beside?: string }>();

  constructor(link: Link, onWipe: () => void) {
    this.#link = link;
    this.#onWipe = onWipe;
  }

  /** `beside` is a key that must be there too. */
  watch(key: string, member: string, beside?: string): void {
    if (this.#members.size === 0) this.#alarm.set(PROBE_MS, () => this.#probe());
    this.#members.set(key, { member, beside });
  }

  forget(key: string, member: string): void {
    if (this.#members.get(key)?.member === member) this.#members.delete(key);
    if (this.#members.size === 0) this.#alarm.clear();
  }

  async #probe(): Promise<void> {
    const [[key, { member, beside }]] = this.#members;
    this.#members.delete(key);
    this.#members.set(key, { member, beside });
    this.#alarm.set(PROBE_MS, () => this.#probe());
    try {
      const score = await this.#link.call((redis) => redis.zscore(key, member));
      const isGone = score === null ||
        (!!beside && !await this.#link.call((redis) => redis.exists(beside)));
      if (isGone && this.#members.has(key)) this.#onWipe();
    } catch (error) {
      if (hasCode(error, "CLOSED")) this.#alarm.clear();
    }
  }
}
