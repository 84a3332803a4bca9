// The options of `bg.read` that declare indexes, and the types that follow from them.
import { checkOptions, refuse } from "../../base/check.ts";
import { show } from "../../base/text.ts";
import type { GivenIndexes, IndexedTable, SortedIndexes, Table } from "../../table/table.ts";
import type { IndexFunctions } from "../../table/version.ts";
import type { TableSettings } from "../dataset.ts";

/** The indexes of one table. */
export interface IndexOptions<Row> {
  /** What `table.where(name, value)` finds a row by. */
  indexes?: GivenIndexes<Row>;
  /** What `table.range(name)` orders the rows by. */
  sorted?: SortedIndexes<Row>;
}

/** @internal */
export type IndexOptionsOf<T> = {
  [Name in keyof T]?: T[Name] extends Table<infer Row> ? IndexOptions<Row> : never;
};

/** @internal */
export type IndexedTables<T, Options> = {
  readonly [Name in keyof T]: T[Name] extends Table<infer Row>
    ? IndexedTable<Row, Declared<Options, Name, "indexes">, Declared<Options, Name, "sorted">>
    : never;
};

/** @internal */
type Declared<Options, Name, Kind extends string> = Name extends keyof Options
  ? Options[Name] extends { [Field in Kind]?: infer Given } ? Given : unknown
  : unknown;

/** By the name of their table, which is "" for a single one. */
export function parseIndexOptions(
  { indexes, sorted, tables }: { indexes?: unknown; sorted?: unknown; tables?: unknown },
  definition: TableSettings | undefined,
): Map<string, IndexFunctions> {
  const [option] =
    Object.entries({ indexes, sorted, tables }).find(([name, given]) =>
      given !== undefined && (!definition || (name === "tables") !== !!definition.tables)
    ) ?? [];
  if (option && definition?.tables) {
    throw new TypeError(
      `Cannot use ${option} on several tables: give it under tables, by the table's name`,
    );
  }
  if (option) {
    const [kind, remedy] = [
      definition ? "a table" : "a plain dataset",
      option === "tables" ? "defineTables" : "defineTable",
    ];
    throw new TypeError(`Cannot use ${option} on ${kind}: declare it with ${remedy}`);
  }
  if (tables === undefined) return new Map([["", parseBoth({ indexes, sorted })]]);
  checkOptions("tables", tables, [...definition!.tables!.keys()]);
  return new Map(
    Object.entries(tables as object).map(([name, given = {}]) => {
      checkOptions(`tables.${name}`, given, ["indexes", "sorted"]);
      return [name, parseBoth(given)];
    }),
  );
}

function parseBoth(
  { indexes = {}, sorted = {} }: { indexes?: unknown; sorted?: unknown },
): IndexFunctions {
  const functions = {
    indexes: toFunctions("indexes", indexes),
    sorted: toFunctions("sorted", sorted),
  };
  const all = [...Object.values(indexes as object), ...Object.values(sorted as object)];
  return all.every((index) => typeof index === "string")
    ? { ...functions, fields: all }
    : functions;
}

function toFunctions(option: string, given: unknown): IndexFunctions["indexes"] {
  checkOptions(option, given, Object.keys(given ?? {}));
  return Object.fromEntries(
    Object.entries(given as object).map(([name, index]) => {
      if (typeof index === "function") return [name, index];
      if (typeof index !== "string" || index === "") {
        refuse(`the index ${show(name)}`, index, "a function, or a field's name");
      }
      return [name, (row: Record<string, unknown> | null) => row?.[index]];
    }),
  );
}
