import { checkInteger, checkOptional, checkOptions, refuse } from "../../base/check.ts";
import { hasCode, LastgoodError, messageOf } from "../../base/errors.ts";
import { show } from "../../base/text.ts";
import { type Dataset, type DatasetOptions, defineDataset } from "../dataset.ts";
import type { SchemaWithInput } from "../standard_schema.ts";
import type { Changes } from "./changes.ts";
import type { Table, TableKey } from "../../table/table.ts";

/** Options for {@linkcode defineTable}. `schema` is that of one row. */
export interface TableOptions<Row> extends DatasetOptions<Row> {
  /** The name of the field that tells rows apart, or a function that gives a row's key. */
  key: NoInfer<KeyField<Row>> | ((row: NoInfer<Row>) => TableKey);
  /** The limit on the whole table, encoded. Default 1 GiB. */
  maxBytes?: number;
  /**
   * Stores and holds the rows as columns, in a fraction of the memory. A row is then built each time
   * it is read, and only the writer applies `schema`. To change it, change `schemaVersion` too.
   */
  packed?: boolean;
}

/**
 * The name of a field that can hold a key, or any text if the row has no declared type.
 *
 * @internal
 */
type KeyField<Row> = unknown extends Row ? string : {
  [Name in keyof Row & string]: unknown extends Row[Name] ? Name
    : [Extract<Row[Name], TableKey>] extends [never] ? never
    : Name;
}[keyof Row & string];

/** What the loader of a table returns: all the rows, or `changes()`. */
export type TableRows<Row> = Iterable<Row> | AsyncIterable<Row> | Changes<Row> | Table<Row>;

/** A dataset whose value is a {@linkcode Table}. `Input` is a row as a loader may give it. */
export type TableDataset<Row, Input = Row> = Dataset<Table<Row>, TableRows<Input>>;

/** Declares a table whose row type comes from its schema. Loaders give the schema's input. */
export function defineTable<Row, Input>(
  name: string,
  options: TableOptions<Row> & { schema: SchemaWithInput<Input> },
): TableDataset<Row, Row | Input>;
/** Declares a table: a dataset of rows with keys, of which only those that change are sent. */
export function defineTable<Row = unknown>(
  name: string,
  options: TableOptions<Row>,
): TableDataset<Row>;
export function defineTable(name: string, options: TableOptions<unknown>): TableDataset<unknown> {
  checkOptions("defineTable()", options, [
    "key",
    "schema",
    "schemaVersion",
    "codec",
    "maxBytes",
    "packed",
    "rollout",
  ]);
  const { key, maxBytes = 2 ** 30, packed, ...rest } = options;
  checkOptional("packed", packed, "boolean");
  if (typeof key !== "function" && (typeof key !== "string" || key === "")) {
    refuse("key", key, "a field's name, or a function that gives a row's key");
  }
  const table = Object.freeze({
    key,
    maxBytes: checkInteger("maxBytes", maxBytes, 1),
    ...packed && { packed },
  });
  return Object.freeze({ ...defineDataset(name, rest), table }) as TableDataset<unknown>;
}

export function tableTooLarge(maxBytes: number): LastgoodError {
  return new LastgoodError(
    "TOO_LARGE",
    `Cannot handle a table this large: it is past maxBytes (${maxBytes} bytes)`,
  );
}

export function readKey(
  { key }: { key: string | ((row: unknown) => unknown) },
  row: unknown,
): unknown {
  return typeof key === "function" ? key(row) : (row as Record<string, unknown> | undefined)?.[key];
}

export function aboutRow(key: TableKey, cause: unknown, table?: string): LastgoodError {
  const code = hasCode(cause, "UNENCODABLE", "TOO_LARGE", "UNSUPPORTED") ? cause.code : "REJECTED";
  return new LastgoodError(
    code,
    `The row ${show(key)}${table ? ` of ${show(table)}` : ""}: ${messageOf(cause)}`,
    { cause },
  );
}
