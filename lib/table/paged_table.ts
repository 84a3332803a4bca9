import { refuse } from "../base/check.ts";
import { isSurelyEqual } from "../base/platform.ts";
import { show } from "../base/text.ts";
import { slotsIn } from "./bucket.ts";
import type { TableData } from "./data.ts";
import { PAGE_BITS, PAGE_MASK, type Pages, valueAt } from "./pages.ts";
import { count, range } from "./range.ts";
import type { Bounds, IndexValue, RangeQuery, Table, TableDiff, TableKey } from "./table.ts";

/** V8 reads an imported constant each time, but folds a local one, which makes `get` a quarter faster. */
const [BITS, MASK] = [PAGE_BITS, PAGE_MASK];

export class PagedTable<Row> implements Table<Row> {
  readonly #data: TableData<Row>;
  readonly #slots: Map<TableKey, number>;
  readonly #rows: Pages<Row | undefined>;

  constructor(data: TableData<Row>) {
    this.#data = data;
    this.#slots = data.slots.byKey;
    this.#rows = data.rows;
  }

  get size(): number {
    return this.#data.size;
  }

  get(key: TableKey): Row | undefined {
    const slot = this.#slots.get(key);
    return slot === undefined ? undefined : this.#rows[slot >> BITS]?.[slot & MASK];
  }

  has(key: TableKey): boolean {
    return this.get(key) !== undefined;
  }

  where(name: string, value: IndexValue): readonly Row[] {
    const { indexes } = this.#data;
    const index = indexes.get(name);
    if (!index) {
      const known = [...indexes.keys()].map(show).join(", ") || "none";
      refuse("an index", name, `one of the indexes given to bg.read: ${known}`);
    }
    const bucket = valueAt(index.buckets, index.values.byKey.get(value));
    return (bucket ? slotsIn(bucket) : []).map((slot) => valueAt(this.#rows, slot)).filter((row) =>
      row !== undefined
    );
  }

  range(index: string, query: RangeQuery<Row> = {}): Row[] {
    return range(this.#data, index, query) as Row[];
  }

  count(index: string, bounds: Bounds = {}): number {
    return count(this.#data, index, bounds);
  }

  diff(previous: Table<unknown> | undefined): TableDiff {
    if (previous === undefined) return { added: [...this.keys()], changed: [], removed: [] };
    if (!(previous instanceof PagedTable)) refuse("previous", previous, "a Table or undefined");
    return this.#data.slots === previous.#data.slots
      ? diffByPage(this.#data, previous.#data)
      : diffByKey(this.#data, previous.#data);
  }

  entries(): ReturnType<ReadonlyMap<TableKey, Row>["entries"]> {
    return this.#each((key, row): [TableKey, Row] => [key, row]);
  }

  keys(): ReturnType<ReadonlyMap<TableKey, Row>["keys"]> {
    return this.#each((key) => key);
  }

  values(): ReturnType<ReadonlyMap<TableKey, Row>["values"]> {
    return this.#each((_, row) => row);
  }

  [Symbol.iterator](): ReturnType<ReadonlyMap<TableKey, Row>["entries"]> {
    return this.entries();
  }

  forEach(callback: (row: Row, key: TableKey, table: this) => void, self?: unknown): void {
    for (const [key, row] of this) callback.call(self, row, key, this);
  }

  /** As lastgood writes any Map: an object if every key is text, and otherwise pairs. */
  toJSON(): unknown {
    const entries = [...this];
    return entries.every(([key]) => typeof key === "string")
      ? Object.fromEntries(entries)
      : entries;
  }

  [Symbol.for("nodejs.util.inspect.custom")](): unknown {
    return new Map(this);
  }

  *#each<Item>(item: (key: TableKey, row: Row) => Item): Generator<Item, undefined> {
    const { keys } = this.#data.slots;
    const end = Math.min(keys.length, this.#rows.length << PAGE_BITS);
    for (let slot = 0; slot < end; slot++) {
      const row = valueAt(this.#rows, slot);
      if (row !== undefined) yield item(keys[slot], row);
    }
  }
}

/** Looks only into the pages that the two do not share. */
function diffByPage(next: TableData, previous: TableData): TableDiff {
  const diff: TableDiff = { added: [], changed: [], removed: [] };
  for (let page = 0; page < Math.max(next.rows.length, previous.rows.length); page++) {
    const [now, before] = [next.rows[page], previous.rows[page]];
    if (now === before) continue;
    for (let i = 0; i <= PAGE_MASK; i++) {
      const [row, old] = [now?.[i], before?.[i]];
      if (row === old) continue;
      const key = next.slots.keys[(page << PAGE_BITS) + i];
      if (old === undefined) diff.added.push(key);
      else if (row === undefined) diff.removed.push(key);
      else if (next.hashes[page]![i] !== previous.hashes[page]![i]) diff.changed.push(key);
    }
  }
  return diff;
}

function diffByKey(next: TableData, previous: TableData): TableDiff {
  const diff: TableDiff = { added: [], changed: [], removed: [] };
  next.slots.keys.forEach((key, slot) => {
    const row = valueAt(next.rows, slot);
    if (row === undefined) return;
    const oldSlot = previous.slots.byKey.get(key);
    const old = valueAt(previous.rows, oldSlot);
    if (old === undefined) return void diff.added.push(key);
    const same = next.codec === previous.codec
      ? valueAt(next.hashes, slot) === valueAt(previous.hashes, oldSlot)
      : isSurelyEqual(row, old);
    if (!same) diff.changed.push(key);
  });
  previous.slots.keys.forEach((key, slot) => {
    const gone = valueAt(next.rows, next.slots.byKey.get(key)) === undefined;
    if (gone && valueAt(previous.rows, slot) !== undefined) diff.removed.push(key);
  });
  return diff;
}
