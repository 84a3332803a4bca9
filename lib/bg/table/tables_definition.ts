import { checkOptions, refuse } from "../../base/check.ts";
import { isPlainObject } from "../../base/kind.ts";
import type { Table } from "../../table/table.ts";
import { type AnyDataset, type Dataset, type DatasetOptions, defineDataset } from "../dataset.ts";
import type { StandardSchema } from "../standard_schema.ts";
import { defineTable, type TableOptions, type TableRows } from "./definition.ts";

/** Options for {@linkcode defineTables}. */
export interface TablesOptions<Rows> extends Omit<DatasetOptions<unknown>, "schema"> {
  /** Each table by its name, which may have letters, digits, `_` and `-`. */
  tables: {
    [Name in keyof Rows]: Pick<TableOptions<Rows[Name]>, "key" | "schema" | "maxBytes" | "packed">;
  };
}

/** The value of a dataset of several tables. */
export type Tables<Rows> = { readonly [Name in keyof Rows]: Table<Rows[Name]> };

/** A dataset of several tables. A loader gives rows or `changes()` for any of them. */
export type TablesDataset<Rows> = Dataset<
  Tables<Rows>,
  { [Name in keyof Rows]?: TableRows<Rows[Name]> }
>;

/** For a table that a later release has added, and whose limit is therefore unknown. */
const UNDECLARED_BYTES = 2 ** 30;

/** Declares several tables that have one version, and so change, pin and roll out together. */
export function defineTables<Rows extends object>(
  name: string,
  options: TablesOptions<Rows>,
): TablesDataset<Rows> {
  checkOptions("defineTables()", options, ["tables", "schemaVersion", "codec", "rollout"]);
  const { tables: given, ...rest } = options as TablesOptions<Record<string, unknown>>;
  if (
    typeof given !== "object" || !given || !isPlainObject(given) || Object.keys(given).length === 0
  ) {
    refuse("tables", given, 'an object such as { products: { key: "id" } }');
  }
  const tables = new Map(
    Object.entries(given).map(([member, options]) => {
      // An object with a `then` would be taken for a promise.
      if (!/^[\p{L}\p{N}_-]{1,64}$/u.test(member) || member === "then" || member === "__proto__") {
        refuse("a table's name", member, "up to 64 letters, digits, _ and -");
      }
      checkOptions(`tables.${member}`, options, ["key", "schema", "maxBytes", "packed"]);
      const { table, schema } = defineTable(name, options) as AnyDataset;
      return [member, { ...table!, schema: schema as StandardSchema<unknown> | undefined }];
    }),
  );
  const maxBytes = [...tables.values()].reduce(
    (sum, { maxBytes }) => sum + maxBytes,
    UNDECLARED_BYTES,
  );
  const table = Object.freeze({ key: "", maxBytes, tables });
  return Object.freeze({ ...defineDataset(name, rest), table }) as unknown as TablesDataset<Rows>;
}

/** A definition that reads whichever tables are stored. Only a writer uses a table's key. */
export function anyTablesLike(
  name: string,
  options: Pick<DatasetOptions<unknown>, "schemaVersion" | "codec">,
  stored: { readonly tables?: unknown; readonly packed?: boolean },
): AnyDataset {
  const table = {
    key: "unused",
    maxBytes: Infinity,
    packed: stored.packed,
    ...!!stored.tables && { tables: new Map() },
  };
  return { ...defineDataset(name, options), table };
}
