// Finds a file's separator and header, as a pure function of its first lines.
import { show } from "../../base/text.ts";
import type { Column, Settings } from "./options.ts";
import { RecordReader } from "./records.ts";

export interface Layout {
  readonly separator: string;
  /** How many records come before the data, empty ones and the header included. */
  readonly skip: number;
  readonly header: readonly string[] | undefined;
  readonly columns: readonly (Column & { readonly index: number })[];
}

interface Row {
  readonly cells: string[];
  /** Its place among all records, from 0. */
  readonly place: number;
  readonly line: number;
}

/** The first rows, as one separator cuts them. */
interface Reading {
  readonly separator: string;
  readonly rows: Row[];
  readonly error?: unknown;
  /** With an error: how many cells the first line would have if quotes meant nothing. */
  readonly plainWidth?: number;
}

const SEPARATORS = ["\t", ",", ";", "|"];
/** For a file of one column, in which a comma is then part of the cell. */
const NO_SEPARATOR = "\x1d";
const MAX_ROWS = 100;

/** Returns nothing if it needs more of the file. `sample` ends with a line end. */
export function findLayout(
  sample: string,
  isEnough: boolean,
  settings: Settings,
): Layout | undefined {
  // Excel reads and writes this first line.
  const hint = /^"?sep=([^"\r\n])"?[\r\n]/i.exec(sample)?.[1];
  const given = settings.separator ?? hint;
  const readings = (given ? [given] : SEPARATORS.filter((each) => each !== settings.comment))
    .map((separator) => readSample(sample, { ...settings, separator }, hint ? 1 : 0, isEnough));
  if (!isEnough && readings.some(({ rows, error }) => !error && rows.length < MAX_ROWS)) {
    return undefined;
  }
  const { columns } = settings;
  const layout = !columns
    ? byShape(readings, sample, settings)
    : settings.header === false
    ? byPosition(readings, columns, settings)
    : byNames(readings, columns);
  const isSingle = (layout.header?.length ?? 0) === 1 && !given;
  return {
    ...layout,
    skip: Math.max(layout.skip, hint ? 1 : 0),
    ...isSingle && { separator: NO_SEPARATOR },
  };
}

function readSample(
  sample: string,
  dialect: Settings & { separator: string },
  skip: number,
  isEnough: boolean,
): Reading {
  const [reader, rows, { separator }] = [new RecordReader(dialect), [] as Row[], dialect];
  const enough = Symbol();
  let place = -1;
  try {
    for (const block of isEnough ? [sample, undefined] : [sample]) {
      reader.read(block, (cells) => {
        if (++place < skip || filled(cells) === 0) return;
        if (rows.push({ cells, place, line: reader.line }) === MAX_ROWS) throw enough;
      });
    }
  } catch (error) {
    const plainWidth = /.*/.exec(sample)![0].split(separator).length;
    if (error !== enough) return { separator, rows, error, plainWidth };
  }
  return { separator, rows };
}

/** The header is the fullest row that has every column's name, since a title may have one too. */
function byNames(readings: Reading[], columns: readonly Column[]): Layout {
  const missingIn = ({ cells }: Row): Column[] => {
    const names = new Set(cells.map(normalize));
    return columns.filter(({ header }) => !names.has(normalize(header)));
  };
  const [best] = readings
    .flatMap(({ separator, rows }) =>
      rows.map((row) => ({ separator, row, missing: missingIn(row) }))
    )
    .sort((a, b) =>
      a.missing.length - b.missing.length || filled(b.row.cells) - filled(a.row.cells) ||
      a.row.line - b.row.line ||
      b.row.cells.length - a.row.cells.length
    );
  if (!best || best.missing.length === columns.length) {
    if (readings.every(({ error }) => error)) throw longest(readings).error;
    throw new Error(
      `no line near the start is a header with ${
        namesOf(columns)
      }. If there is no header, give the option header: false. For an unusual separator, give the option separator`,
    );
  }
  const { separator, row: { cells, line, place }, missing } = best;
  if (missing.length > 0) {
    throw new Error(
      `the header in line ${line} has no column ${
        namesOf(missing)
      }. If it has another name, give the column as { type, header }`,
    );
  }
  const indexOf = ({ header }: Column): number => {
    const alike = [...cells.keys()].filter((i) => normalize(cells[i]) === normalize(header));
    const found = alike.length > 1 ? alike.filter((i) => cells[i] === header) : alike;
    if (found.length === 1) return found[0];
    throw new Error(`the header in line ${line} has the column ${show(header)} more than once`);
  };
  const placed = columns.map((column) => ({ ...column, index: indexOf(column) }));
  return { separator, skip: place + 1, header: cells, columns: placed };
}

function byPosition(
  readings: Reading[],
  columns: readonly Column[],
  { decimal }: Settings,
): Layout {
  const wide = readings.filter(({ rows }) => usualWidth(rows) >= Math.max(2, columns.length));
  const isOnlyDecimal = columns.length === 1 && readings.length > 1 && decimal === "," &&
    wide.every(({ separator }) => separator === ",");
  const placed = columns.map((column, index) => ({ ...column, index }));
  if (isOnlyDecimal) {
    return { separator: NO_SEPARATOR, skip: 0, header: undefined, columns: placed };
  }
  const likely = wide.length > 1 ? wide.filter(({ separator }) => separator !== decimal) : wide;
  const { separator, rows: [first] } = likely.length > 0 ? mostRegular(likely) : widest(readings);
  if (columns.every(({ header }, i) => normalize(header) === normalize(first?.cells[i] ?? ""))) {
    throw new Error(`line ${first.line} is a header, but the option header is false`);
  }
  if (columns.length === 1 && likely.length > 0 && readings.length > 1 && separator !== "\t") {
    throw new Error(`line ${first.line} may be one cell or several. Give the option separator`);
  }
  return { separator, skip: 0, header: undefined, columns: placed };
}

/** With no names to look for, the header is the first row that does not look like a title. */
function byShape(readings: Reading[], sample: string, { comment }: Settings): Layout {
  const wide = readings.filter(({ rows }) => usualWidth(rows) > 1 || rows[0]?.cells.length > 1);
  const { separator, rows, error } = wide.length > 0 ? mostRegular(wide) : widest(readings);
  const most = Math.max(...rows.map(({ cells }) => filled(cells)));
  const isTitle = ({ cells, place }: Row, i: number): boolean =>
    wide.length > 0 && filled(cells) < most &&
    (filled(cells) === 1 || rows[i + 1]?.place > place + 1);
  const header = rows.find((row, i) => !isTitle(row, i));
  if (!header) throw error ?? new Error("the file has no header");
  const names = header.cells.slice(0, filled(header.cells));
  // What was passed over may have been the header, and this the first row of data.
  const isBelowTitle = header !== rows[0] || (!!comment && sample.startsWith(comment));
  const isProse = header.place === rows[0].place + 1 && rows[0].cells.length === 1 &&
    sample.includes(names.join(", "));
  if (isBelowTitle && (isProse || names.some((name) => /^-?[\d.]+$/.test(name)))) {
    throw new Error(
      `line ${header.line} may be the header or a row of data. Give the option columns`,
    );
  }
  if (rows.length === 1 && names.length === 1 && !error) {
    throw new Error(
      "there is only one cell, which may be an error message. If it is a header, give the option columns",
    );
  }
  const twice = names.findIndex((name, i) => names.indexOf(name) < i);
  if (twice !== -1) {
    throw new Error(
      `column ${
        twice + 1
      } of the header in line ${header.line} has the name of an earlier one. Give the option columns`,
    );
  }
  const columns = names.map((field, index) => ({
    field,
    header: field,
    index,
    type: "text" as const,
    isOptional: false,
  }));
  return { separator, skip: header.place + 1, header: header.cells, columns };
}

/** The reading with the longest run of rows that have the same number of cells. A tab in the text is rarely chance. */
function mostRegular(readings: Reading[]): Reading {
  const score = ({ rows }: Reading): number => {
    const width = Math.max(2, usualWidth(rows));
    let run = 0;
    return Math.max(0, ...rows.map(({ cells }) => run = cells.length === width ? run + 1 : 0));
  };
  const [best, next] = readings.toSorted((a, b) => score(b) - score(a));
  if (!next || score(next) < score(best) || best.separator === "\t") return best;
  throw new Error(
    `line ${best.rows[0].line} could be separated by ${show(best.separator)} or by ${
      show(next.separator)
    }. Give the option separator`,
  );
}

function usualWidth(rows: Row[]): number {
  const widths = rows.map(({ cells }) => cells.length);
  const count = (width: number): number => widths.filter((each) => each === width).length;
  return [...new Set(widths)].sort((a, b) => count(b) - count(a) || b - a)[0] ?? 0;
}

/** No reading fits, so this is the one whose error will make the most sense. */
function widest(readings: Reading[]): Reading {
  const widthOf = ({ rows, plainWidth = 0, separator }: Reading): number =>
    Math.max(usualWidth(rows), plainWidth) + (separator === "," ? 0.5 : 0);
  return readings.toSorted((a, b) => widthOf(b) - widthOf(a))[0];
}

function longest(readings: Reading[]): Reading {
  return readings.toSorted((a, b) => b.rows.length - a.rows.length)[0];
}

/** The number of cells up to the last that is not empty. */
export function filled(cells: readonly string[]): number {
  return cells.findLastIndex((cell) => cell !== "") + 1;
}

export function normalize(header: string): string {
  return header.normalize("NFKC").toLowerCase().replace(/[\s_\u2010-\u2015-]+/g, "");
}

function namesOf(columns: readonly Column[]): string {
  return columns.map(({ header }) => show(header)).join(", ");
}
