// The way into lib/table/. Nothing outside this folder knows of slots or pages.
import { endOf, hashAt, isLive, keyAt, lengthAt, rowAt, slotOf, startOf } from "./data.ts";
import type { TableData, TableLayout } from "./data.ts";
import { diffOf } from "./diff.ts";
import { reclaimSlots, TableEditor } from "./editor.ts";
import type { PackedRows } from "./packed/rows.ts";
import { PackedTable, PagedTable } from "./paged_table.ts";
import type { Table, TableKey } from "./table.ts";

export type { IndexFunctions, TableLayout } from "./data.ts";

export const NO_INDEXES: TableLayout = { indexes: {}, sorted: {}, keyOf: () => undefined };

/** A row, with the hash and length of its encoded form. */
export interface StoredRow {
  readonly key: TableKey;
  /** Unset for a packed row, which is built only for those who read it. */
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
  /** For packed tables: the segment that their packed rows were read from. */
  readonly baseId: string | undefined;
  /** What users are given. */
  toValue(): unknown;
  find(key: TableKey): StoredRow | undefined;
  /** Each key that differs from an earlier version of the same kind, with its row if it has one. */
  changesSince(previous: this | undefined): Iterable<[TableKey, StoredRow | undefined]>;
}

export class SingleVersion implements TableVersion {
  readonly size: number;
  readonly bytes: number;
  readonly digest: number;
  readonly codec: string;
  readonly baseId: string | undefined;
  readonly #data: TableData;

  /** Starts the version that follows `from`, or a first one. */
  static async edit(layout: TableLayout, from?: SingleVersion): Promise<Edit<SingleVersion>> {
    return SingleVersion.begin(layout, from && await reclaimSlots(layout, from.#data));
  }

  static async ofPacked(
    layout: TableLayout,
    rows: PackedRows,
    codec: string,
    aboutRow: (key: TableKey, cause: unknown) => Error,
  ): Promise<SingleVersion> {
    const editor = await TableEditor.onBase(layout, rows, aboutRow);
    return new SingleVersion(editor.finish(codec));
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
    this.baseId = data.base?.id;
  }

  toValue(): Table<unknown> {
    return this.#data.base ? new PackedTable(this.#data) : new PagedTable(this.#data);
  }

  find(key: TableKey): StoredRow | undefined {
    const slot = slotOf(this.#data, key);
    return slot === undefined ? undefined : this.#storedAt(slot, key);
  }

  *changesSince(previous: SingleVersion | undefined): Generator<[TableKey, StoredRow | undefined]> {
    const data = this.#data;
    const keys = previous
      ? Object.values(diffOf(data, previous.#data)).flat()
      : this.toValue().keys();
    for (const key of keys) {
      const stored = this.find(key);
      yield [key, stored && { ...stored, row: rowAt(data, stored.place) }];
    }
  }

  checklist(): Checklist {
    const start = startOf(this.#data);
    const ticked = new Uint8Array(endOf(this.#data) - start);
    return {
      tick: ({ place }) => ticked[place - start]++ === 0,
      unticked: () => this.#rowsExcept(ticked, start),
    };
  }

  *#rowsExcept(ticked: Uint8Array, start: number): Generator<StoredRow | undefined> {
    for (let slot = start; slot < start + ticked.length; slot++) {
      const isLeft = !ticked[slot - start] && isLive(this.#data, slot);
      yield isLeft ? this.#storedAt(slot, keyAt(this.#data, slot)) : undefined;
    }
  }

  #storedAt(slot: number, key: TableKey): StoredRow {
    const data = this.#data;
    const row = slot < 0 ? undefined : rowAt(data, slot);
    return { key, row, hash: hashAt(data, slot), length: lengthAt(data, slot), place: slot };
  }
}

export function isTable(value: unknown): value is Table<unknown> {
  return value instanceof PagedTable;
}
