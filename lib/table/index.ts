import { show } from "../base/text.ts";
import { type Bucket, BucketEditor } from "./bucket.ts";
import { emptyPage, PageEditor, type Pages, Slots, valueAt } from "./pages.ts";
import type { IndexValue } from "./table.ts";

/** For each value, the slots of its rows in ascending order. A row that keeps its value changes nothing. */
export interface Index {
  readonly values: Slots<IndexValue>;
  readonly buckets: Pages<Bucket | undefined>;
  /** How many values have a row. */
  readonly size: number;
}

const NONE: readonly IndexValue[] = [];

/** Makes the next version of an index. */
export class IndexEditor {
  readonly #name: string;
  readonly #valuesOf: (row: unknown) => unknown;
  readonly #original: Index;
  readonly #buckets: PageEditor<Bucket | undefined>;
  readonly #editor = new BucketEditor();
  #size: number;

  constructor(name: string, valuesOf: (row: unknown) => unknown, original?: Index) {
    this.#name = name;
    this.#valuesOf = valuesOf;
    this.#original = original ?? { values: new Slots(), buckets: [], size: 0 };
    this.#buckets = new PageEditor(this.#original.buckets, emptyPage<Bucket>);
    this.#size = this.#original.size;
  }

  /** `undefined` stands for no row. */
  replace(slot: number, old: unknown, row: unknown): void {
    const [before, after] = [this.#read(old), this.#read(row)];
    // A row may list thousands of values.
    const kept = after.length > 8 ? new Set(after) : undefined;
    for (const value of before) {
      if (!(kept?.has(value) ?? after.includes(value))) this.#set(value, slot, false);
    }
    for (const value of after) this.#set(value, slot, true);
  }

  finish(): Index {
    return { values: this.#original.values, buckets: this.#buckets.pages, size: this.#size };
  }

  #set(value: IndexValue, slot: number, listed: boolean): void {
    const at = this.#original.values.take(value);
    const bucket = valueAt(this.#buckets.pages, at);
    if (!bucket) {
      if (!listed) return;
      this.#size++;
      return this.#buckets.set(at, [slot]);
    }
    const isOwn = bucket !== valueAt(this.#original.buckets, at);
    const next = this.#editor.set(bucket, isOwn, slot, listed);
    if (!next) this.#size--;
    if (next !== bucket) this.#buckets.set(at, next);
  }

  #read(row: unknown): readonly IndexValue[] {
    if (row === undefined) return NONE;
    const valuesOf = this.#valuesOf;
    const given = valuesOf(row);
    const values = (Array.isArray(given) ? given : [given]).filter((value) => value !== undefined);
    for (const value of values) {
      if (value === null || (typeof value !== "object" && typeof value !== "function")) continue;
      throw new TypeError(
        `The index ${
          show(this.#name)
        } gave an object, which no look-up could match: give text or a number`,
      );
    }
    return values;
  }
}
