// Sorts what a loader gave by table, and refuses what would lose rows.
import { LastgoodError } from "../../../../base/errors.ts";
import { isPlainObject } from "../../../../base/kind.ts";
import { show } from "../../../../base/text.ts";
import { TableSet } from "../../../../table/table_set.ts";
import type { TableVersion } from "../../../../table/version.ts";
import type { TableSettings } from "../../../dataset.ts";
import { isChanges, isSequence } from "../../../table/changes.ts";
import { notModified } from "../../loader/not_modified.ts";

/** The stored version: whether there is one, what could be read of it, and whether a delta can build on it. */
export interface Stored {
  readonly exists: boolean;
  readonly data: TableVersion | undefined;
  readonly isUsable: boolean;
}

/** For each table that was given, its rows or changes. A single table has the name "". */
export function byTable(
  loaded: unknown,
  { tables }: TableSettings,
  stored: Stored,
): [name: string, given: unknown][] {
  if (loaded === notModified) throw nothingToChange(stored.exists);
  const given = tables
    ? entriesOf(loaded, [...tables.keys()])
    : [["", loaded] as [string, unknown]];
  const names = stored.data instanceof TableSet ? stored.data.names : [...tables?.keys() ?? [""]];
  for (const [name, rows] of given) {
    const what = tables ? `the table ${show(name)}` : "a table";
    if (isChanges(rows) || rows === notModified) {
      if (!stored.isUsable || !names.includes(name)) {
        throw nothingToChange(stored.exists && !stored.isUsable, what);
      }
    } else if (!isSequence(rows)) {
      const shown = typeof rows === "string" ? "text" : show(rows);
      throw new LastgoodError(
        "REJECTED",
        `Cannot use ${shown} as the rows of ${what}: expected an iterable, or changes()`,
      );
    }
  }
  // With nothing to build on, a table that is left out could not stay as it is.
  const isEmpty = (name: string): boolean =>
    stored.data instanceof TableSet && !stored.data.tables.get(name)?.size;
  const missing = names.find((name) => !isEmpty(name) && !given.some(([each]) => each === name));
  if (stored.exists && !stored.isUsable && missing !== undefined) {
    const { code, message } = nothingToChange(true);
    throw new LastgoodError(code, `${message}, also of ${show(missing)}`);
  }
  if (!stored.exists && given.length === 0) throw nothingToChange(false);
  return given.filter(([, rows]) => rows !== notModified);
}

function entriesOf(loaded: unknown, names: string[]): [string, unknown][] {
  const expected = `expected an object with any of ${names.map(show).join(", ")}`;
  if (typeof loaded !== "object" || !loaded || !isPlainObject(loaded) || isChanges(loaded)) {
    throw new LastgoodError("REJECTED", `Cannot use what was given as several tables: ${expected}`);
  }
  const unknown = Object.keys(loaded).find((name) => !names.includes(name));
  if (unknown !== undefined) {
    throw new LastgoodError("REJECTED", `Cannot use the table ${show(unknown)}: ${expected}`);
  }
  return Object.entries(loaded).filter(([, rows]) => rows !== undefined);
}

function nothingToChange(isStored: boolean, what = "a table"): LastgoodError {
  return isStored
    ? new LastgoodError(
      "REJECTED",
      "Cannot build on the stored table, which has another codec, secret, key or schema: give all the rows",
    )
    : new LastgoodError(
      "NOT_FOUND",
      `Cannot change ${what} that is not stored yet: give all the rows`,
    );
}
