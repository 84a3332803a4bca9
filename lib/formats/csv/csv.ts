import { formatOf } from "../../sources/content.ts";
import { type CsvColumn, type CsvOptions, type CsvRow, parseCsvOptions } from "./options.ts";

/**
 * Reads CSV or TSV. It finds the separator and the header, and types nothing by guessing. What is
 * ambiguous or does not fit fails the load, with its line.
 */
export function csv<
  const Columns extends Readonly<Record<string, CsvColumn>> = Record<string, "text">,
>(
  options: CsvOptions<Columns> = {},
): (response: Response) => Promise<CsvRow<Columns>[]> {
  const settings = parseCsvOptions(options);
  return formatOf(async function* (text) {
    // Not at the top, so that a reader which only shares the definition does not load the parser.
    const { readCsv } = await import("./read.ts");
    yield* readCsv(text, settings) as AsyncIterable<CsvRow<Columns>[]>;
  });
}
