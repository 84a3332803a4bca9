import { splitLine, textOf } from "../../base/bytes.ts";
import { check, type Column, ColumnOpener, type ColumnOptions, fieldOf } from "./columns.ts";
import type { Reader } from "./columns.ts";
import { type Header, MAX_PART_ROWS, type Numbers } from "./format.ts";

/** Some thousands of rows of one table, as columns. */
export interface PackedPart {
  readonly table: string;
  readonly size: number;
  readonly rows: Column;
  readonly keyAt: Reader;
  /** Of the encoded rows. With them, a row that comes in a delta or a load can be compared. */
  readonly hashes: Numbers;
  readonly lengths: Numbers;
}

/** A part of rows begins with `[`. */
export function isPackedPart(plain: Uint8Array): boolean {
  return plain[0] === "{".charCodeAt(0);
}

/** Throws `DAMAGED`, or `UNSUPPORTED` if the codec cannot read what was left to it. */
export async function openPart(plain: Uint8Array, options: ColumnOptions): Promise<PackedPart> {
  const [line, body] = splitLine(plain);
  const { table, rows: size, key, form } = parseHeader(line);
  check(typeof table === "string" && size > 0 && size <= MAX_PART_ROWS);
  const opener = new ColumnOpener(body, options);
  const [hashes, lengths] = [opener.numbers(size), opener.counts(size)];
  const rows = await opener.column(form, size);
  const keyAt = typeof key === "string"
    ? fieldOf(rows, key)
    : (await opener.column(key, size)).read;
  check(opener.isAtEnd);
  return { table, size, rows, keyAt, hashes, lengths };
}

function parseHeader(line: Uint8Array): Header {
  try {
    return JSON.parse(textOf(line));
  } catch {
    // Without the parser's message, which quotes the data.
    check(false);
  }
}
