import { Buffer } from "node:buffer";
import { isPlainObject } from "../../../base/kind.ts";
import type { Entry } from "../../record/record.ts";

export const MAX_CHECKPOINT_BYTES = 4096;

/** One load's checkpoint: the one that it is given, and the one that is stored with its result. */
export class Checkpoint {
  readonly #full: boolean;
  readonly #fullEveryMs: number | undefined;
  readonly #now: number;
  #isIgnored = false;
  #from: Entry | undefined;
  #next: { json: string | undefined } | undefined;

  constructor(full: boolean, fullEveryMs: number | undefined, now: number) {
    this.#full = full;
    this.#fullEveryMs = fullEveryMs;
    this.#now = now;
  }

  /** `entry` is that of the previous value, if this writer can use that value. */
  open(entry: Entry | undefined): unknown {
    this.#from = entry;
    if (this.#full || this.isFullDue(Infinity)) this.#from = undefined;
    return this.#from?.checkpoint && JSON.parse(this.#from.checkpoint);
  }

  /** A time in the future comes from a wrong clock, and does not count. */
  readonly isFullDue = (defaultMs: number): boolean => {
    const everyMs = this.#fullEveryMs ?? defaultMs;
    const ageMs = this.#now - (this.#from?.fullAt ?? -Infinity);
    return everyMs !== Infinity && Math.abs(ageMs) >= everyMs;
  };

  readonly countAsFull = (): void => void (this.#isIgnored = true);

  readonly set = (note: unknown): void => {
    const json = note === undefined ? undefined : toJson(note);
    if (json !== undefined && Buffer.byteLength(json) > MAX_CHECKPOINT_BYTES) {
      throw new RangeError(
        `Cannot use a checkpoint of more than ${MAX_CHECKPOINT_BYTES} bytes as JSON`,
      );
    }
    this.#next = { json };
  };

  /** Unless the loader set another, the old one stands for as long as the content does. */
  toStore(hash: string): string | undefined {
    if (this.#next) return this.#next.json;
    return this.#from?.hash === hash ? this.#from.checkpoint : undefined;
  }

  /** After `open`: whether this load must build on nothing. */
  get isFull(): boolean {
    return !this.#from;
  }

  /** When the last full load began, if this one is accepted. */
  fullAt(hadChanged: boolean): number | undefined {
    const wasFull = this.#isIgnored || !(this.#from?.checkpoint || hadChanged);
    return wasFull ? Math.floor(this.#now) : this.#from?.fullAt;
  }
}

/** Refuses what JSON would change without a word, such as a Date that would come back as text. */
function toJson(note: unknown): string {
  return JSON.stringify(note, function (this: Record<string, unknown>, key, value) {
    const given = this[key];
    const kept = typeof given === "object"
      ? given === null || Array.isArray(given) || isPlainObject(given)
      : ["string", "boolean", "undefined"].includes(typeof given) || Number.isFinite(given);
    if (kept) return value;
    const what = typeof given === "number" ? given : `a ${Object(given).constructor?.name}`;
    throw new TypeError(
      `Cannot use ${what} in a checkpoint, which must be JSON: convert it to text`,
    );
  });
}
