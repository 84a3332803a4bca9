import type { TableKey } from "./table.ts";

const MAX_SET_SIZE = 2 ** 23;

/** A set of keys that can hold more than the 2^24 of a Set. */
export class KeySet {
  readonly #full: Set<TableKey>[] = [];
  #open = new Set<TableKey>();

  has(key: TableKey): boolean {
    return this.#open.has(key) || this.#isInFull(key);
  }

  /** Returns false if it was there already. */
  add(key: TableKey): boolean {
    if (this.#isInFull(key) || this.#open.size === this.#open.add(key).size) return false;
    if (this.#open.size === MAX_SET_SIZE) {
      this.#full.push(this.#open);
      this.#open = new Set();
    }
    return true;
  }

  #isInFull(key: TableKey): boolean {
    for (const set of this.#full) if (set.has(key)) return true;
    return false;
  }
}
