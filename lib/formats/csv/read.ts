import { linesIn } from "../../sources/text.ts";
import { MAX_ROW_LENGTH, wholeLines } from "../blocks.ts";
import { findLayout } from "./layout.ts";
import type { Settings } from "./options.ts";
import { RecordReader } from "./records.ts";
import { RowMaker } from "./rows.ts";

const FIRST_SAMPLE_LENGTH = 16_384;

export async function* readCsv(
  text: AsyncIterable<string>,
  settings: Settings,
): AsyncIterable<unknown[]> {
  let [sample, wanted] = ["", FIRST_SAMPLE_LENGTH];
  let reading: { records: RecordReader; rows: RowMaker } | undefined;

  function begin(isEnough: boolean): typeof reading {
    const layout = findLayout(sample, isEnough, settings);
    wanted = 2 * sample.length;
    if (!layout) return undefined;
    const records = new RecordReader({ ...settings, separator: layout.separator });
    const rows = new RowMaker(layout, settings, () => records.line);
    records.read(sample, rows.add);
    sample = "";
    return { records, rows };
  }

  // 1. Gather the first lines, until they show the separator and the header.
  // 2. From then on, each block of lines becomes records, and those become rows.
  for await (const block of wholeLines(text, () => reading?.records.line ?? 1 + linesIn(sample))) {
    if (reading) reading.records.read(block, reading.rows.add);
    else if ((sample += block).length >= wanted) {
      reading = begin(sample.length > MAX_ROW_LENGTH / 8);
    }
    if (reading) yield reading.rows.take();
  }

  // 3. Only the end shows a quote that never closes, or a row of totals.
  const { records, rows } = reading ?? begin(true)!;
  records.read(undefined, rows.add);
  rows.end();
  yield rows.take();
}
