import { refuse } from "../base/check.ts";
import { show } from "../base/text.ts";
import { slotsIn } from "./bucket.ts";
import { endOf, isLive, keyAt, rowAt, slotOf, startOf, type TableData } from "./data.ts";
import { diffOf } from "./diff.ts";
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
    return (bucket ? slotsIn(bucket) : []).map((slot) => rowAt(this.#data, slot));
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
    return diffOf(this.#data, previous.#data);
  }

  entries(): ReturnType<ReadonlyMap<TableKey, Row>["entries"]> {
    return this.#each((data, slot): [TableKey, Row] => [keyAt(data, slot), rowAt(data, slot)]);
  }

  keys(): ReturnType<ReadonlyMap<TableKey, Row>["keys"]> {
    return this.#each(keyAt);
  }

  values(): ReturnType<ReadonlyMap<TableKey, Row>["values"]> {
    return this.#each(rowAt);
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

  *#each<Item>(item: (data: TableData<Row>, slot: number) => Item): Generator<Item, undefined> {
    const data = this.#data;
    for (let slot = startOf(data), end = endOf(data); slot < end; slot++) {
      if (isLive(data, slot)) yield item(data, slot);
    }
  }
}

/** Apart from `PagedTable`, whose `get` is then as quick as a Map's. */
export class PackedTable<Row> extends PagedTable<Row> {
  readonly #data: TableData<Row>;

  constructor(data: TableData<Row>) {
    super(data);
    this.#data = data;
  }

  override get(key: TableKey): Row | undefined {
    const slot = slotOf(this.#data, key);
    return slot === undefined ? undefined : rowAt(this.#data, slot);
  }

  override has(key: TableKey): boolean {
    return slotOf(this.#data, key) !== undefined;
  }
}
