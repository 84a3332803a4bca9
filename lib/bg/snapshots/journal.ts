import { bytesOf, textOf } from "../../base/bytes.ts";
import { hasCode } from "../../base/errors.ts";
import { unwrap, wrap } from "../../codec/envelope.ts";
import type { Retired } from "./format.ts";
import type { TimedStore } from "./timed_store.ts";

const CODEC = "snapshot-journal";

/**
 * Lists every segment that may have parts in the store. A store cannot list its keys, so a segment
 * is listed before its first part is written. Whatever then fails, a later save can delete it.
 */
export class Journal {
  readonly #store: TimedStore;
  readonly #key: string;
  /** What this process wrote last. Another process that saves at the same time may overwrite that. */
  #own: readonly Retired[] = [];

  constructor(store: TimedStore, key: string) {
    this.#store = store;
    this.#key = key;
  }

  async read(): Promise<Retired[]> {
    try {
      const found = await this.#store.get(this.#key);
      return [...this.#own, ...found ? JSON.parse(textOf(unwrap(found.value).body)) : []];
    } catch (error) {
      if (!hasCode(error, "DAMAGED")) throw error;
      return [...this.#own];
    }
  }

  async write(segments: readonly Retired[]): Promise<void> {
    const body = bytesOf(JSON.stringify(this.#own = segments));
    await this.#store.set(
      this.#key,
      wrap({ codec: CODEC, compression: 0, length: body.length, body }),
    );
  }

  remove(): Promise<void> {
    this.#own = [];
    return this.#store.delete(this.#key);
  }
}
