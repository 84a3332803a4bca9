// Several tables as one version. They are stored as one table, in which each key names its table.
import { LastgoodError } from "../base/errors.ts";
import { show } from "../base/text.ts";
import { updateDigest } from "./row_hash.ts";
import type { Table, TableKey } from "./table.ts";
import {
  type Edit,
  NO_INDEXES,
  SingleVersion,
  type StoredRow,
  type TableLayout,
  type TableVersion,
} from "./version.ts";

/** The table whose keys are the names of the others. It tells an empty table from one that was never given. */
export const NAMES = "";

/** Part of the stored format. The letter keeps `1` and `"1"` apart. */
export function storedKeyOf(table: string, key: TableKey): string {
  return `${table}:${typeof key === "number" ? "n" : "s"}${key}`;
}

export function splitKey(stored: TableKey): [table: string, key: TableKey] {
  const text = String(stored);
  const at = text.indexOf(":");
  if (at === -1) throw new LastgoodError("DAMAGED", `The key ${show(stored)} names no table`);
  const key = text.slice(at + 2);
  return [text.slice(0, at), text[at + 1] === "n" ? Number(key) : key];
}

export class TableSet implements TableVersion {
  readonly size: number = 0;
  readonly bytes: number = 0;
  readonly digest: number = 0;
  readonly codec: string;
  readonly baseId: string | undefined;
  readonly tables: ReadonlyMap<string, SingleVersion>;
  readonly #shown: readonly string[];

  /** Tables that `layouts` lacks are kept too, since a later release may have added them. */
  static async edit(layouts: ReadonlyMap<string, TableLayout>, from?: TableSet): Promise<Edit> {
    const edits = new Map<string, Edit<SingleVersion>>();
    for (const name of new Set([...layouts.keys(), ...from?.tables.keys() ?? []])) {
      edits.set(
        name,
        await SingleVersion.edit(layouts.get(name) ?? NO_INDEXES, from?.tables.get(name)),
      );
    }
    return {
      put(stored, row, hash, length) {
        const [name, key] = splitKey(stored);
        if (!edits.has(name)) edits.set(name, SingleVersion.begin(NO_INDEXES));
        edits.get(name)!.put(key, row, hash, length);
      },
      remove(stored) {
        const [name, key] = splitKey(stored);
        edits.get(name)?.remove(key);
      },
      finish: (codec) =>
        new TableSet(new Map([...edits].map(([name, edit]) => [name, edit.finish(codec)])), [
          ...layouts.keys(),
        ], codec),
    };
  }

  constructor(tables: Map<string, SingleVersion>, declared: string[], codec: string) {
    this.tables = tables;
    this.codec = codec;
    this.baseId = [...tables.values()].find(({ baseId }) => baseId)?.baseId;
    this.#shown = declared.length > 0
      ? declared
      : [...tables.keys()].filter((name) => name !== NAMES);
    for (const { size, bytes, digest } of tables.values()) {
      this.size += size;
      this.bytes += bytes;
      this.digest = updateDigest(this.digest, 0, digest);
    }
  }

  /** The declared tables, or all if none is declared. */
  toValue(): Readonly<Record<string, Table<unknown>>> {
    return Object.freeze(
      Object.fromEntries(this.#shown.map((name) => [name, this.tables.get(name)!.toValue()])),
    );
  }

  /** The tables that have been given, even with no rows. */
  get names(): string[] {
    return [...this.tables.get(NAMES)?.toValue().keys() ?? []] as string[];
  }

  find(stored: TableKey): StoredRow | undefined {
    const [name, key] = splitKey(stored);
    return this.tables.get(name)?.find(key);
  }

  *changesSince(previous: TableSet | undefined): Generator<[TableKey, StoredRow | undefined]> {
    for (const name of new Set([...this.tables.keys(), ...previous?.tables.keys() ?? []])) {
      const table = this.tables.get(name) ?? SingleVersion.begin(NO_INDEXES).finish(this.codec);
      for (const [key, row] of table.changesSince(previous?.tables.get(name))) {
        yield [storedKeyOf(name, key), row];
      }
    }
  }
}
