// What differs between a derived dataset's inputs now, and those that its stored value was built from.
import type { Table, TableDiff } from "../../../table/table.ts";
import { isTable } from "../../../table/version.ts";
import type { InputState } from "../../record/input_state.ts";
import type { DatasetRecord, Entry } from "../../record/record.ts";

type Seen = Pick<InputState, "hash" | "tables">;

/** One input's versions that a stored value has been, or may be about to be, built from. */
export class InputHistory {
  readonly #id: string;
  readonly #seen = new Map<number, Seen>();

  constructor(id: string) {
    this.#id = id;
  }

  /** A table shares its rows with its later versions, so keeping one costs only what has changed since. */
  note({ version, hash, tables, refusal }: InputState, record: DatasetRecord): void {
    if (version !== undefined && !refusal) this.#seen.set(version, { hash, tables });
    const used = [record.latest?.inputs, record.run?.inputs].map((inputs) =>
      inputs?.[this.#id]?.[0]
    );
    for (const each of this.#seen.keys()) {
      if (each !== version && !used.includes(each)) this.#seen.delete(each);
    }
  }

  /** Returns nothing unless it is known for certain. The function that it returns does the comparing. */
  since(base: Entry, now: InputState): (() => unknown) | undefined {
    const before = this.#seen.get(base.inputs?.[this.#id]?.[0] ?? -1);
    if (!before) return undefined;
    return () => now.tables ? diffOf(now.tables, before.tables) : now.hash !== before.hash;
  }
}

function diffOf(now: unknown, before: unknown): TableDiff | Record<string, TableDiff> {
  if (isTable(now)) return now.diff(before as Table<unknown>);
  const earlier = before as Record<string, Table<unknown>>;
  return Object.fromEntries(
    Object.entries(now as typeof earlier).map(([name, table]) => [name, table.diff(earlier[name])]),
  );
}
