// What a definition says of a stored key, whether it declares one table or several.
import { splitKey } from "../../table/table_set.ts";
import type { TableKey } from "../../table/table.ts";
import type { Member } from "../dataset.ts";
import type { DecodeContext } from "../decode_context.ts";

type Definition = Pick<DecodeContext, "dataset" | "schema">;

/** The declared tables by name. A single table has the name "". */
export function membersOf({ dataset: { table }, schema }: Definition): ReadonlyMap<string, Member> {
  return table!.tables ?? new Map([["", { ...table!, schema }]]);
}

/** Returns a function that finds a stored key's table, if that is declared, and the key within it. */
export function memberFinder(
  definition: Definition,
): (stored: TableKey) => { name: string; member?: Member; key: TableKey } {
  const members = membersOf(definition);
  const only = definition.dataset.table!.tables ? undefined : members.get("");
  return (stored) => {
    if (only) return { name: "", member: only, key: stored };
    const [name, key] = splitKey(stored);
    return { name, member: members.get(name), key };
  };
}

/** Names the fields that the keys come from, for a manifest. Nothing, if any comes from a function. */
export function keyFieldsOf(definition: Definition): string | undefined {
  const keys = [...membersOf(definition)].map(([name, { key }]) => [name, key] as const);
  if (keys.some(([, key]) => typeof key !== "string")) return undefined;
  return definition.dataset.table!.tables ? JSON.stringify(keys) : keys[0][1] as string;
}

/** The names of the tables that are declared as packed. */
export function packedOf(definition: Definition): string[] {
  return [...membersOf(definition)].filter(([, { packed }]) => packed).map(([name]) => name);
}
