import type { Buffer } from "node:buffer";
import type { HurriedLink } from "./hurried_link.ts";

interface Batch {
  /** Each key with its place in the reply. */
  readonly keys: Map<string, number>;
  readonly reply: Promise<(Buffer | null)[]>;
}

/** Redis does nothing else while it serves one command. */
const MAX_KEYS = 256;

/** Sends the reads of one turn of the event loop together, each key once. */
export class Reads {
  readonly #link: HurriedLink;
  #open: Batch | undefined;

  constructor(link: HurriedLink) {
    this.#link = link;
  }

  get<T>(keys: readonly string[], convert: (bytes: Buffer | null) => T): Promise<T[]> {
    if (!this.#open || this.#open.keys.size >= MAX_KEYS) this.#open = this.#begin();
    const batch = this.#open;
    const places = keys.map((key) =>
      batch.keys.get(key) ?? batch.keys.set(key, batch.keys.size).size - 1
    );
    return batch.reply.then((reply) => places.map((place) => convert(reply[place])));
  }

  #begin(): Batch {
    const keys = new Map<string, number>();
    const reply = Promise.resolve().then(() => {
      if (this.#open?.keys === keys) this.#open = undefined;
      const all = [...keys.keys()];
      return this.#link.call((redis) =>
        redis.isCluster
          ? Promise.all(all.map((key) => redis.getBuffer(key)))
          : redis.mgetBuffer(all)
      );
    });
    return { keys, reply };
  }
}
