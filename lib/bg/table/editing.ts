// Begins versions of the kind that a definition declares: of one table, or of several.
import { Pacer } from "../../base/pacer.ts";
import { TableSet } from "../../table/table_set.ts";
import type { TableKey } from "../../table/table.ts";
import {
  type Edit,
  type IndexFunctions,
  NO_INDEXES,
  SingleVersion,
  type TableLayout,
  type TableVersion,
} from "../../table/version.ts";
import type { Member } from "../dataset.ts";
import type { DecodeContext } from "../decode_context.ts";
import { readKey } from "./definition.ts";
import { membersOf } from "./members.ts";

/** By the name of their table. */
type Indexes = ReadonlyMap<string, IndexFunctions> | undefined;

export interface PackedOptions {
  readonly indexes?: Indexes;
  /** Sees each row of a packed base, which has to be built for that. */
  visitPacked?(member: Member, key: TableKey, row: unknown): void;
  /** Sees each row of a packed table before user code is given it. */
  onPackedRow?(row: unknown): void;
}

export function beginEdit(
  context: DecodeContext,
  indexes: Indexes,
  onto: TableVersion | undefined,
): Promise<Edit> {
  const layouts = layoutsOf(context, indexes);
  return context.dataset.table!.tables
    ? TableSet.edit(layouts, onto as TableSet | undefined)
    : SingleVersion.edit(layouts.get("")!, onto as SingleVersion | undefined);
}

/** Makes the changes between two versions once more, on a third that has the same rows as the first. */
export async function replayChanges(
  context: DecodeContext,
  indexes: Indexes,
  { from, to, onto }: Record<"from" | "to" | "onto", TableVersion>,
): Promise<TableVersion> {
  const [editor, pacer] = [await beginEdit(context, indexes, onto), new Pacer()];
  for (const [key, stored] of to.changesSince(from)) {
    if (stored) editor.put(key, stored.row, stored.hash, stored.length);
    else editor.remove(key);
    if (pacer.step()) await pacer.pause();
  }
  return editor.finish(to.codec);
}

export function layoutsOf(context: DecodeContext, indexes: Indexes): Map<string, TableLayout> {
  const layouts = new Map<string, TableLayout>();
  for (const [name, member] of membersOf(context)) {
    layouts.set(name, {
      ...indexes?.get(name) ?? NO_INDEXES,
      keyOf: readKey.bind(undefined, member),
    });
  }
  return layouts;
}
