/** `1` and `"1"` are different keys. */
export type TableKey = string | number;

/** What rows can be looked up by. */
export type IndexValue = string | number | bigint | boolean | null;

/** Functions by name. One that gives an array lists the row under each item, and `undefined` nowhere. */
export type Indexes<Row> = Readonly<
  Record<string, (row: Row) => IndexValue | undefined | readonly (IndexValue | undefined)[]>
>;

/** The keys in which two tables differ. */
export interface TableDiff {
  /** Only in the later table. */
  added: TableKey[];
  /** In both, with rows that differ in content. */
  changed: TableKey[];
  /** Only in the earlier table. */
  removed: TableKey[];
}

/** One version of a table. It never changes, and promises no order. */
export interface Table<Row> extends ReadonlyMap<TableKey, Row> {
  /** The rows for which one of the mirror's `indexes` gives this value. */
  where(index: string, value: IndexValue): readonly Row[];
  /** What has changed since `previous`, by content. For versions of one mirror, it costs what changed. */
  diff(previous: Table<unknown> | undefined): TableDiff;
}
