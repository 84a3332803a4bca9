// A packed part is a line of JSON that describes its columns, and then their arrays of numbers.
// docs/stored-format.md has the layout. packer.ts writes it, and part.ts reads it.

/** A row's place in a table is its part's number, shifted by this, plus its position in the part. */
export const PART_BITS = 14;
export const MAX_PART_ROWS = 1 << PART_BITS;
/** What is nested deeper is left to the codec. */
export const MAX_NESTING = 8;

export interface Header {
  /** One of several tables, or "". */
  readonly table: string;
  readonly rows: number;
  /** The field that has each row's key, or else a column of keys. */
  readonly key: string | Form;
  readonly form: Form;
}

/** How the values of one column are stored. Each value takes at least one byte. */
export type Form =
  | readonly [kind: "number" | "date", min: number, scale: number]
  | readonly [kind: "text" | "bigint", narrow: number, wide: number]
  | readonly [kind: "flag" | "encoded"]
  | readonly [kind: "list", items: Form]
  | readonly [kind: "object", names: readonly string[], fields: readonly Form[]]
  | readonly [kind: "mixed", variants: readonly Form[]];

/** By their codes. The code after these stands for an object with no fields. */
export const FLAGS = [undefined, null, false, true] as const;

export type Numbers = Uint8Array | Uint16Array | Uint32Array | Float64Array;

/** By the bytes that an item takes. */
export const ARRAYS = { 1: Uint8Array, 2: Uint16Array, 4: Uint32Array, 8: Float64Array };

/** The smallest array that can hold whole numbers up to `max`. */
export function arrayFor(max: number, length: number): Numbers {
  return new ARRAYS[max < 2 ** 8 ? 1 : max < 2 ** 16 ? 2 : max < 2 ** 32 ? 4 : 8](length);
}
