import type { Buffer } from "node:buffer";
import type { Reading } from "../cache_backend.ts";
import type { HurriedLink } from "./hurried_link.ts";
import type { Keys } from "./keys.ts";

interface Batch {
  readonly keys: string[];
  /** Each mark's place in the reply. */
  readonly marks: Map<string, number>;
  readonly reply: Promise<(Buffer | string | null)[]>;
}

/** Redis does nothing else while it serves one command. */
const MAX_KEYS = 256;

/** Sends the reads of one turn of the event loop together, and each mark once. */
export class Reads {
  readonly #link: HurriedLink;
  readonly #keys: Keys;
  #open: Batch | undefined;

  constructor(link: HurriedLink, keys: Keys) {
    this.#link = link;
    this.#keys = keys;
  }

  /** A key's value, the tokens of some marks, or both. */
  get(key: string | undefined, wanted: readonly string[]): Promise<Reading> {
    const { keys, marks, reply } = this.#batch();
    const valueAt = key === undefined ? -1 : keys.push(key) - 1;
    const places = wanted.map((mark) => {
      let place = marks.get(mark);
      if (place === undefined) marks.set(mark, place = keys.push(this.#keys.mark(mark)) - 1);
      return place;
    });
    return reply.then((values) => ({
      value: values[valueAt] as Buffer | null ?? undefined,
      // In place, so that a mark that many calls want is decoded once.
      tokens: places.map((place) =>
        (values[place] &&= values[place].toString("latin1")) ?? undefined
      ),
    }));
  }

  #batch(): Batch {
    if (this.#open && this.#open.keys.length < MAX_KEYS) return this.#open;
    const keys: string[] = [];
    const reply = Promise.resolve().then(() => {
      if (this.#open?.keys === keys) this.#open = undefined;
      return this.#link.call((redis) =>
        redis.isCluster
          ? Promise.all(keys.map((key) => redis.getBuffer(key)))
          : redis.mgetBuffer(keys)
      );
    });
    return this.#open = { keys, marks: new Map(), reply };
  }
}
