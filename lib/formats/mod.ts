/**
 * Formats for the `parse` option of `fromUrl` and `fromFile`. Each streams its rows into a table,
 * and gives any other dataset an array.
 *
 * @module
 */
export { csv } from "./csv/csv.ts";
export type { CsvColumn, CsvOptions, CsvRow, CsvType } from "./csv/options.ts";
export { lines, type LinesOptions, ndjson } from "./lines.ts";
