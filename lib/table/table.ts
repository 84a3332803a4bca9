/** `1` and `"1"` are different keys. */
export type TableKey = string | number;

/** What rows can be looked up by. */
export type IndexValue = string | number | bigint | boolean | null;

/** @internal */
type Field<Row> = unknown extends Row ? string : keyof Row & string;

/** Functions by name. One that gives an array lists the row under each item, and `undefined` nowhere. */
export type Indexes<Row> = Readonly<
  Record<string, (row: Row) => IndexValue | undefined | readonly (IndexValue | undefined)[]>
>;

/**
 * `Indexes`, in which a field's name may serve for a function.
 *
 * @internal
 */
export type GivenIndexes<Row> = Readonly<Record<string, Field<Row> | Indexes<Row>[string]>>;

/** What rows can be ordered by. An array is one compound value, and is compared item by item. */
export type SortValue = IndexValue | Date | readonly (IndexValue | Date)[];

/** By their names: a field's name or a function. `undefined`, also as an item, leaves the row out. */
export type SortedIndexes<Row> = Readonly<
  Record<
    string,
    Field<Row> | ((row: Row) => SortValue | undefined | readonly (IndexValue | Date | undefined)[])
  >
>;

/** Limits on the values of a sorted index. One that is `undefined` does not apply. */
export interface Bounds<Value = SortValue> {
  /** Above this. */
  gt?: Value;
  /** This or above. */
  gte?: Value;
  /** Below this. */
  lt?: Value;
  /** This or below. */
  lte?: Value;
  /** Text that values begin with, or the first items of compound values. */
  prefix?: Value;
}

/** Options for `table.range`. */
export interface RangeQuery<Row, Value = SortValue> extends Bounds<Value> {
  /** From the highest value down. */
  reverse?: boolean;
  /** The last row of the page before. It may since have changed or gone. */
  after?: Row;
  /** How many rows to skip. */
  offset?: number;
  /** The most rows to give. */
  limit?: number;
}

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
  /** The rows within the bounds, in the order of one of the mirror's `sorted` indexes. */
  range(index: string, query?: RangeQuery<Row>): Row[];
  /** How many rows are within the bounds. It does not go through them. */
  count(index: string, bounds?: Bounds): number;
  /** What has changed since `previous`, by content. For versions of one mirror, it costs what changed. */
  diff(previous: Table<unknown> | undefined): TableDiff;
}

/** A table whose indexes the compiler knows. A name that is typed only as `string` is checked when it is used. */
export interface IndexedTable<Row, Equal, Sorted> extends Table<Row> {
  /** The rows for which one of the mirror's `indexes` gives this value. */
  where<Name extends string>(
    index: Known<Name, Equal>,
    value: ListedBy<Row, Equal, Name>,
  ): readonly Row[];
  /** The rows within the bounds, in the order of one of the mirror's `sorted` indexes. */
  range<Name extends string>(
    index: Known<Name, Sorted>,
    query?: RangeQuery<Row, BoundOf<Row, Sorted, Name>>,
  ): Row[];
  /** How many rows are within the bounds. It does not go through them. */
  count<Name extends string>(
    index: Known<Name, Sorted>,
    bounds?: Bounds<BoundOf<Row, Sorted, Name>>,
  ): number;
}

/** @internal */
type Known<Name, Declared> = string extends Name ? Name
  : Name extends keyof Declared ? Name
  : keyof Declared & string;

/** @internal */
type BoundOf<Row, Sorted, Name> = Name extends keyof Sorted ? AsBound<
    Sorted[Name] extends (row: never) => infer Value ? Value
      : Sorted[Name] extends keyof Row ? Row[Sorted[Name]]
      : SortValue
  >
  : SortValue;

/**
 * A function's values are not checked, since programs that look up any value have to go on compiling.
 *
 * @internal
 */
type ListedBy<Row, Equal, Name> = Name extends keyof Equal
  ? Equal[Name] extends keyof Row ? AsListed<Row[Equal[Name]]> : IndexValue
  : IndexValue;

/** @internal */
type AsListed<Value> = unknown extends Value ? IndexValue
  : Value extends readonly (infer Item)[] ? Extract<Item, IndexValue>
  : Extract<Value, IndexValue>;

/** @internal */
type AsBound<Value> = unknown extends Value ? SortValue
  : Value extends readonly (infer Item)[] ? readonly Extract<AsBound<Item>, IndexValue | Date>[]
  : Value extends number | bigint ? number | bigint
  : Value extends string ? string
  : Extract<Value, SortValue>;
