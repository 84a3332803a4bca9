// The way into lib/table/. Nothing outside this folder knows of slots or pages.
import type { TableData, TableLayout } from "./data.ts";
import { reclaimSlots, TableEditor } from "./editor.ts";
import { PagedTable } from "./paged_table.ts";
import { valueAt } from "./pages.ts";
import type { Table, TableKey } from "./table.ts";

export type { IndexFunctions, TableLayout } from "./data.ts";

export const NO_INDEXES: TableLayout = { indexes: {}, sorted: {}, keyOf: () => undefined };

/** A row, with the hash and length of its encoded form. */
export interface StoredRow {
  readonly key: TableKey;
  readonly row: unknown;
  readonly hash: number;
  readonly length: number;
  /** Means something only to the version that gave it. */
  readonly place: number;
}

/** Collects the changes that make the next version. */
export interface Edit<Version = TableVersion> {
  put(key: TableKey, row: unknown, hash: number, length: number): void;
  remove(key: TableKey): void;
  /** `codec` names what the rows were encoded with. */
  finish(codec: string): Version;
}

/** Keeps track of which rows of a version a load has given again. */
export interface Checklist {
  /** Returns false if the row was already ticked. */
  tick(row: StoredRow): boolean;
  /** Gives one item for each place, so that the caller can pause. A ticked or empty place gives nothing. */
  unticked(): Iterable<StoredRow | undefined>;
}

/** One version of a table or of several, as loading and publishing see it. It never changes. */
export interface TableVersion {
  readonly size: number;
  /** Of the encoded rows. */
  readonly bytes: number;
  readonly digest: number;
  /** Equal rows have equal hashes only under one codec. */
  readonly codec: string;
  /** What users are given. */
  toValue(): unknown;
  find(key: TableKey): StoredRow | undefined;
}

export class SingleVersion implements TableVersion {
  readonly size: number;
  readonly bytes: number;
  readonly digest: number;
  readonly codec: string;
  readonly #data: TableData;

  /** Starts the version that follows `from`, or a first one. */
  static async edit(layout: TableLayout, from?: SingleVersion): Promise<Edit<SingleVersion>> {
    return SingleVersion.begin(layout, from && await reclaimSlots(layout, from.#data));
  }

  static begin(layout: TableLayout, from?: TableData): Edit<SingleVersion> {
    const editor = new TableEditor(layout, from);
    return {
      put: (key, row, hash, length) => editor.put(key, row, hash, length),
      remove: (key) => editor.remove(key),
      finish: (codec) => new SingleVersion(editor.finish(codec)),
    };
  }

  private constructor(data: TableData) {
    this.#data = data;
    this.size = data.size;
    this.bytes = data.bytes;
    this.digest = data.digest;
    this.codec = data.codec;
  }

  toValue(): Table<unknown> {
    return new PagedTable(this.#data);
  }

  find(key: TableKey): StoredRow | undefined {
    const slot = this.#data.slots.byKey.get(key);
    return slot === undefined ? undefined : this.#rowAt(slot);
  }

  checklist(): Checklist {
    const ticked = new Uint8Array(this.#data.slots.keys.length);
    return {
      tick: ({ place }) => ticked[place]++ === 0,
      unticked: () => this.#rowsExcept(ticked),
    };
  }

  *#rowsExcept(ticked: Uint8Array): Generator<StoredRow | undefined> {
    for (let slot = 0; slot < ticked.length; slot++) {
      yield ticked[slot] ? undefined : this.#rowAt(slot);
    }
  }

  #rowAt(slot: number): StoredRow | undefined {
    const { slots, rows, hashes, lengths } = this.#data;
    const row = valueAt(rows, slot);
    return row === undefined ? undefined : {
      key: slots.keys[slot],
      row,
      hash: valueAt(hashes, slot)!,
      length: valueAt(lengths, slot)!,
      place: slot,
    };
  }
}

export function isTable(value: unknown): value is Table<unknown> {
  return value instanceof PagedTable;
}
