import { PART_OVERHEAD_BYTES } from "../../../../codec/deserializer.ts";
import type { Serializer } from "../../../../codec/serializer.ts";
import { MAX_PART_ROWS, packPart, type RowToPack } from "../../../../table/packed/packer.ts";

/** Of encoded rows. Their columns usually take a third of that. */
const PART_BYTES = 2 * 1024 * 1024;

/** Cuts the rows of one table into packed parts, as they stream in. */
export class PackedWriter {
  readonly #serializer: Serializer;
  readonly #table: string;
  readonly #emit: (plain: Uint8Array) => void;
  #rows: RowToPack[] = [];
  #bytes = 0;
  #packing: Promise<void> = Promise.resolve();

  constructor(serializer: Serializer, table: string, emit: (plain: Uint8Array) => void) {
    this.#serializer = serializer;
    this.#table = table;
    this.#emit = emit;
  }

  /** Settles once the parts that are full have been packed. Waiting for it keeps rows from piling up. */
  get packing(): Promise<void> {
    return this.#packing;
  }

  add(row: RowToPack): void {
    if (this.#rows.length === MAX_PART_ROWS || this.#bytes + row.length > PART_BYTES) this.cut();
    this.#rows.push(row);
    this.#bytes += row.length;
  }

  cut(): void {
    const rows = this.#rows;
    if (rows.length === 0) return;
    [this.#rows, this.#bytes] = [[], 0];
    this.#packing = this.#packing.then(() => this.#pack(rows));
    // A load that fails halfway never waits for it.
    this.#packing.catch(() => {});
  }

  async #pack(rows: RowToPack[]): Promise<void> {
    const plain = await packPart(this.#table, rows, this.#serializer);
    // Readers accept a part of this size whatever their maxValueBytes, and a single row within that limit.
    if (plain.length <= PART_OVERHEAD_BYTES || rows.length === 1) return this.#emit(plain);
    await this.#pack(rows.slice(0, rows.length >> 1));
    await this.#pack(rows.slice(rows.length >> 1));
  }
}
