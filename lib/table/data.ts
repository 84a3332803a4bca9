import type { Index } from "./index.ts";
import type { Pages, Slots } from "./pages.ts";
import type { SortedIndex } from "./sorted.ts";
import type { TableKey } from "./table.ts";

/** What one version is made of. It refers to no other version, so holding it keeps none alive. */
export interface TableData<Row = unknown> {
  readonly slots: Slots<TableKey>;
  /** A slot whose key is not in this version holds `undefined`. */
  readonly rows: Pages<Row | undefined>;
  readonly hashes: Pages<number>;
  /** Of the encoded rows. */
  readonly lengths: Pages<number>;
  readonly indexes: ReadonlyMap<string, Index>;
  readonly sorted: ReadonlyMap<string, SortedIndex>;
  readonly keyOf: (row: unknown) => unknown;
  readonly size: number;
  readonly bytes: number;
  readonly digest: number;
  /** Equal rows have equal hashes only under one codec. */
  readonly codec: string;
}

/** Functions by the name of their index. */
type Functions = Readonly<Record<string, (row: unknown) => unknown>>;

export interface IndexFunctions {
  readonly indexes: Functions;
  readonly sorted: Functions;
}

/** What a table's versions are built with. */
export interface TableLayout extends IndexFunctions {
  readonly keyOf: (row: unknown) => unknown;
}
