// The way into lib/table/. Nothing outside this folder knows of slots or pages.
import { reclaimSlots, TableEditor } from "./editor.ts";
import { PagedTable, type TableData } from "./paged_table.ts";
import { valueAt } from "./pages.ts";
import type { Indexes, Table, TableKey } from "./table.ts";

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
export interface Edit {
  put(key: TableKey, row: unknown, hash: number, length: number): void;
  remove(key: TableKey): void;
  /** `codec` names what the rows were encoded with. */
  finish(codec: string): TableVersion;
}

/** Keeps track of which rows of a version a load has given again. */
export interface Checklist {
  /** Returns false if the row was already ticked. */
  tick(row: StoredRow): boolean;
  /** Gives one item for each place, so that the caller can pause. A ticked or empty place gives nothing. */
  unticked(): Iterable<StoredRow | undefined>;
}

/** One version of a table, as loading and publishing see it. It never changes. */
export class TableVersion {
  readonly size: number;
  /** Of the encoded rows. */
  readonly bytes: number;
  readonly digest: number;
  /** Equal rows have equal hashes only under one codec. */
  readonly codec: string;
  readonly #data: TableData;

  /** Starts the version that follows `from`, or a first one. */
  static async edit(indexes: Indexes<unknown>, from?: TableVersion): Promise<Edit> {
    const editor = new TableEditor(indexes, from && await reclaimSlots(indexes, from.#data));
    return {
      put: (key, row, hash, length) => editor.put(key, row, hash, length),
      remove: (key) => editor.remove(key),
      finish: (codec) => new TableVersion(editor.finish(codec)),
    };
  }

  private constructor(data: TableData) {
    this.#data = data;
    this.size = data.size;
    this.bytes = data.bytes;
    this.digest = data.digest;
    this.codec = data.codec;
  }

  /** What users are given. */
  toTable(): Table<unknown> {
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
