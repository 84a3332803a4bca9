import { Pacer } from "../base/pacer.ts";
import { keyAt, type TableData, type TableLayout } from "./data.ts";
import { IndexEditor } from "./index.ts";
import type { PackedRows } from "./packed/rows.ts";
import { emptyPage, PageEditor, Slots, valueAt } from "./pages.ts";
import { updateDigest } from "./row_hash.ts";
import { SortedEditor } from "./sorted.ts";
import type { TableKey } from "./table.ts";

/** Below this many unused slots, reclaiming them is not worth a rebuild. */
const MIN_WASTE = 1024;

/** Makes the next version of a table, or a first one. The version that it starts from stays as it is. */
export class TableEditor {
  readonly #base: PackedRows | undefined;
  readonly #hidden: PageEditor<number>;
  readonly #slots: Slots<TableKey>;
  readonly #rows: PageEditor<unknown>;
  readonly #hashes: PageEditor<number>;
  readonly #lengths: PageEditor<number>;
  readonly #indexes: (readonly [name: string, IndexEditor])[];
  readonly #sorted: (readonly [name: string, SortedEditor])[];
  readonly #keyOf: TableLayout["keyOf"];
  #size: number;
  #bytes: number;
  #digest: number;

  /** A first version, with the rows of a packed base. Only its indexes take work for each row. */
  static async onBase(
    layout: TableLayout,
    base: PackedRows,
    aboutRow: (key: TableKey, cause: unknown) => Error,
  ): Promise<TableEditor> {
    const { size, bytes, digest, places } = base;
    const editor = new TableEditor(layout, { base, size, bytes, digest });
    if (!editor.#hasIndexes) return editor;
    const pacer = new Pacer();
    const read = layout.fields ? base.picker(layout.fields) : base.rowAt.bind(base);
    for (let place = 0; place < places; place++) {
      if (!base.isUsed(place)) continue;
      try {
        editor.#reindex(place - places, undefined, read(place));
      } catch (cause) {
        throw aboutRow(base.keyAt(place), cause);
      }
      if (pacer.step(base.lengthAt(place))) await pacer.pause();
    }
    return editor;
  }

  constructor({ indexes, sorted, keyOf }: TableLayout, from?: Partial<TableData>) {
    this.#base = from?.base;
    this.#hidden = new PageEditor(from?.hidden ?? [], (length) => new Uint8Array(length));
    this.#slots = from?.slots ?? new Slots();
    const keys = { base: this.#base, slots: this.#slots };
    this.#rows = new PageEditor(from?.rows ?? [], emptyPage);
    this.#hashes = new PageEditor(from?.hashes ?? [], (length) => new Float64Array(length));
    this.#lengths = new PageEditor(from?.lengths ?? [], (length) => new Uint32Array(length));
    this.#indexes = Object.entries(indexes)
      .map(([name, valuesOf]) => [name, new IndexEditor(name, valuesOf, from?.indexes?.get(name))]);
    this.#sorted = Object.entries(sorted).map((
      [name, valueOf],
    ) => [
      name,
      new SortedEditor(name, valueOf, (slot) => keyAt(keys, slot), from?.sorted?.get(name)),
    ]);
    this.#keyOf = keyOf;
    this.#size = from?.size ?? 0;
    this.#bytes = from?.bytes ?? 0;
    this.#digest = from?.digest ?? 0;
  }

  put(key: TableKey, row: unknown, hash: number, length: number): void {
    if (this.#base) this.#hide(this.#base, key);
    this.#set(this.#slots.take(key), row, hash, length);
  }

  remove(key: TableKey): void {
    if (this.#base) this.#hide(this.#base, key);
    const slot = this.#slots.byKey.get(key);
    if (valueAt(this.#rows.pages, slot) !== undefined) this.#set(slot!, undefined, 0, 0);
  }

  finish(codec: string): TableData {
    return {
      base: this.#base,
      hidden: this.#hidden.pages,
      slots: this.#slots,
      rows: this.#rows.pages,
      hashes: this.#hashes.pages,
      lengths: this.#lengths.pages,
      indexes: new Map(this.#indexes.map(([name, index]) => [name, index.finish()])),
      sorted: new Map(this.#sorted.map(([name, index]) => [name, index.finish()])),
      keyOf: this.#keyOf,
      size: this.#size,
      bytes: this.#bytes,
      digest: this.#digest,
      codec,
    };
  }

  get #hasIndexes(): boolean {
    return this.#indexes.length + this.#sorted.length > 0;
  }

  /** Takes the key's packed row out of this version, if it has one. */
  #hide(base: PackedRows, key: TableKey): void {
    const place = base.find(key);
    if (place === -1 || valueAt(this.#hidden.pages, place)) return;
    if (this.#hasIndexes) this.#reindex(place - base.places, base.rowAt(place), undefined);
    this.#hidden.set(place, 1);
    this.#size--;
    this.#bytes -= base.lengthAt(place);
    this.#digest = updateDigest(this.#digest, base.hashAt(place), 0);
  }

  #reindex(slot: number, old: unknown, row: unknown): void {
    for (const [, index] of this.#indexes) index.replace(slot, old, row);
    for (const [, index] of this.#sorted) index.replace(slot, old, row);
  }

  #set(slot: number, row: unknown, hash: number, length: number): void {
    const old = valueAt(this.#rows.pages, slot);
    const had = old !== undefined;
    this.#reindex(slot, old, row);
    this.#size += Number(row !== undefined) - Number(had);
    this.#bytes += length - (had ? valueAt(this.#lengths.pages, slot)! : 0);
    this.#digest = updateDigest(this.#digest, had ? valueAt(this.#hashes.pages, slot)! : 0, hash);
    this.#rows.set(slot, row);
    this.#hashes.set(slot, hash);
    this.#lengths.set(slot, length);
  }
}

/**
 * The same table in new slots, if many keys have come and gone, so that the old ones can be freed.
 * Versions that were built on it and then refused have added keys too. A packed table gets new
 * slots with its next base.
 */
export async function reclaimSlots(layout: TableLayout, data: TableData): Promise<TableData> {
  const isWasteful = (slots: Slots<unknown>, used: number): boolean =>
    slots.keys.length - used > Math.max(MIN_WASTE, used / 2, data.size / 2);
  const wasteful = isWasteful(data.slots, data.size) ||
    [...data.indexes.values()].some(({ values, size }) => isWasteful(values, size));
  if (!wasteful || data.base) return data;
  const editor = new TableEditor(layout);
  const pacer = new Pacer();
  for (let slot = 0; slot < data.slots.keys.length; slot++) {
    const row = valueAt(data.rows, slot);
    if (row !== undefined) {
      editor.put(
        data.slots.keys[slot],
        row,
        valueAt(data.hashes, slot)!,
        valueAt(data.lengths, slot)!,
      );
    }
    if (pacer.step()) await pacer.pause();
  }
  return editor.finish(data.codec);
}
