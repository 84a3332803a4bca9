import type { Index } from "./index.ts";
import type { PackedRows } from "./packed/rows.ts";
import { PAGE_BITS, type Pages, type Slots, valueAt } from "./pages.ts";
import type { SortedIndex } from "./sorted.ts";
import type { TableKey } from "./table.ts";

/**
 * What one version is made of. It refers to no other version, so holding it keeps none alive.
 * Each row has a slot. Those of a packed base are below 0, and those of rows in pages from 0 up.
 */
export interface TableData<Row = unknown> {
  readonly base: PackedRows | undefined;
  /** By place in the base: 1 for a row that has since been replaced or removed. */
  readonly hidden: Pages<number>;
  readonly slots: Slots<TableKey>;
  /** A slot whose key is not in this version holds `undefined`. */
  readonly rows: Pages<Row | undefined>;
  readonly hashes: Pages<number>;
  /** Of the encoded rows. */
  readonly lengths: Pages<number>;
  readonly indexes: ReadonlyMap<string, Index>;
  readonly sorted: ReadonlyMap<string, SortedIndex>;
  readonly keyOf: (row: unknown) => unknown;
  readonly size: number;
  readonly bytes: number;
  readonly digest: number;
  /** Equal rows have equal hashes only under one codec. */
  readonly codec: string;
}

/** Functions by the name of their index. */
type Functions = Readonly<Record<string, (row: unknown) => unknown>>;

export interface IndexFunctions {
  readonly indexes: Functions;
  readonly sorted: Functions;
  /** Set if these fields are all that the functions read. */
  readonly fields?: readonly string[];
}

/** What a table's versions are built with. */
export interface TableLayout extends IndexFunctions {
  readonly keyOf: (row: unknown) => unknown;
}

export function startOf({ base }: TableData): number {
  return base ? 0 - base.places : 0;
}

/** Later versions may have added slots, which are not this one's. */
export function endOf({ slots, rows }: TableData): number {
  return Math.min(slots.keys.length, rows.length << PAGE_BITS);
}

/** Whether this version has a row in the slot. */
export function isLive({ base, hidden, rows }: TableData, slot: number): boolean {
  if (slot >= 0) return valueAt(rows, slot) !== undefined;
  return base!.isUsed(slot + base!.places) && !valueAt(hidden, slot + base!.places);
}

export function slotOf(
  { base, hidden, slots, rows }: TableData,
  key: TableKey,
): number | undefined {
  const place = base ? base.find(key) : -1;
  if (place !== -1 && !valueAt(hidden, place)) return place - base!.places;
  const slot = slots.byKey.get(key);
  return valueAt(rows, slot) === undefined ? undefined : slot;
}

export function keyAt({ base, slots }: Pick<TableData, "base" | "slots">, slot: number): TableKey {
  return slot < 0 ? base!.keyAt(slot + base!.places) : slots.keys[slot];
}

export function rowAt<Row>({ base, rows }: TableData<Row>, slot: number): Row {
  return (slot < 0 ? base!.rowAt(slot + base!.places) : valueAt(rows, slot)) as Row;
}

export function hashAt({ base, hashes }: TableData, slot: number): number {
  return slot < 0 ? base!.hashAt(slot + base!.places) : valueAt(hashes, slot)!;
}

export function lengthAt({ base, lengths }: TableData, slot: number): number {
  return slot < 0 ? base!.lengthAt(slot + base!.places) : valueAt(lengths, slot)!;
}
