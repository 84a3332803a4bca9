// Makes rows of records, and refuses what could be misread.
import { messageOf } from "../../base/errors.ts";
import { show } from "../../base/text.ts";
import { converterOf, DECIMAL_ADVICE, MAYBE_THOUSANDS } from "./cells.ts";
import { filled, type Layout } from "./layout.ts";
import type { Settings } from "./options.ts";

type Row = Record<string, unknown>;

const TOTAL =
  /^((grand|sub)[ -]?)?(totals?|sum)( ?:)?$|^(summe|gesamt(summe)?|total g[ée]n[ée]ral|totale|totaal|razem|итого|合計|合计)( ?:)?$/i;
const FIGURE = /^[^\p{L}]*$/u;

export class RowMaker {
  readonly #layout: Layout;
  readonly #settings: Settings;
  readonly #line: () => number;
  readonly #converters: ((cell: string) => unknown)[];
  /** Each row starts as a copy. That is quick, and makes a field named `__proto__` an ordinary one. */
  readonly #blank: Row;
  /**
   * Where semicolons separate, 1.234 may be over a thousand. For each column of numbers that has yet
   * to show that its point is a decimal one: the first line that depends on it, or 0.
   */
  readonly #doubts = new Map<number, number>();
  #rows: Row[] = [];
  #toSkip: number;
  #width: number | undefined;
  #hasHadNoLabel = false;
  /** A row that is a total if it turns out to be the last. */
  #suspect: { cells: string[]; line: number } | undefined;

  /** `line` gives the number of the line that is being read. */
  constructor(layout: Layout, settings: Settings, line: () => number) {
    this.#layout = layout;
    this.#settings = settings;
    this.#line = line;
    this.#converters = layout.columns.map((column) => converterOf(column, settings));
    this.#blank = Object.fromEntries(layout.columns.map(({ field }) => [field, null]));
    this.#toSkip = layout.skip;
    if (layout.separator !== ";" || settings.decimal) return;
    for (const { type, index } of layout.columns) if (type === "number") this.#doubts.set(index, 0);
  }

  readonly add = (cells: string[]): void => {
    if (this.#toSkip > 0) return void this.#toSkip--;
    if ((cells[0] === "" && filled(cells) === 0) || this.#isHeaderAgain(cells)) return;
    const suspect = this.#suspect;
    this.#suspect = undefined;
    if (suspect) this.#make(suspect.cells, () => suspect.line);
    if (!this.#looksLikeTotal(cells)) this.#make(cells, this.#line);
    else if (/^(sub|grand)/i.test(cells.find(Boolean)!)) this.#refuseTotal(this.#line());
    else this.#suspect = { cells, line: this.#line() };
  };

  /** The rows since the last call. */
  take(): Row[] {
    const rows = this.#rows;
    this.#rows = [];
    return rows;
  }

  end(): void {
    if (this.#suspect) this.#refuseTotal(this.#suspect.line);
    for (const [index, line] of this.#doubts) {
      const column = this.#layout.columns.findIndex((each) => each.index === index);
      if (line) {
        throw this.#about(
          line,
          column,
          `has a point that may be a thousands mark. ${DECIMAL_ADVICE}`,
        );
      }
    }
  }

  #make(cells: string[], line: () => number): void {
    if (cells.length !== this.#width) this.#checkWidth(cells, line());
    const { columns, header } = this.#layout;
    const row = { ...this.#blank };
    let i = 0;
    try {
      for (; i < columns.length; i++) {
        row[columns[i].field] = this.#converters[i](cells[columns[i].index]);
      }
    } catch (error) {
      throw this.#about(line(), i, messageOf(error));
    }
    // Where nothing is ignored, a cell with no header would be lost. Past the header, it is a shifted one.
    const known = this.#settings.columns ? header?.length ?? Infinity : columns.length;
    if (cells.length > known && filled(cells) > known) {
      throw this.#wrongWidth(line(), filled(cells), known);
    }
    if (this.#doubts.size > 0) this.#weighDoubts(cells, line);
    this.#hasHadNoLabel ||= cells[0] === "";
    this.#rows.push(row);
  }

  /** The first row sets the width, since some programs end each row, or only the header, with a separator. */
  #checkWidth(cells: string[], line: number): void {
    const { header, columns } = this.#layout;
    const least = header ? filled(header) : columns.length;
    if (this.#width !== undefined || cells.length < least) {
      throw this.#wrongWidth(line, cells.length, this.#width ?? least);
    }
    if (header && filled(cells) > header.length) {
      throw this.#wrongWidth(line, cells.length, header.length);
    }
    this.#width = cells.length;
  }

  #weighDoubts(cells: string[], line: () => number): void {
    for (const [index, first] of this.#doubts) {
      if (MAYBE_THOUSANDS.test(cells[index].trim())) this.#doubts.set(index, first || line());
      else if (cells[index].includes(".")) this.#doubts.delete(index);
    }
  }

  /** As when files are joined, or each printed page has it. */
  #isHeaderAgain(cells: string[]): boolean {
    const { header } = this.#layout;
    return !!header && cells[1] === header[1] && header.length > 1 &&
      cells.length === header.length &&
      cells.every((cell, i) => cell === header[i]);
  }

  /** Such a word and then only figures. Or only figures, with no first cell though every other row has one. */
  #looksLikeTotal(cells: string[]): boolean {
    const at = cells[0] === "" ? cells.findIndex(Boolean) : 0;
    const label = cells[at];
    if (at === 0 && (label.length > 15 || label.charCodeAt(0) < 65)) return false;
    if (this.#settings.totals === "keep" || this.#width === undefined || this.#width === 1) {
      return false;
    }
    const isLabelled = TOTAL.test(label);
    const figures = cells.slice(isLabelled ? at + 1 : at);
    if (!isLabelled && (at === 0 || this.#hasHadNoLabel)) return false;
    return figures.every((cell) => FIGURE.test(cell)) && figures.some((cell) => /\d/.test(cell));
  }

  #refuseTotal(line: number): void {
    if (this.#settings.totals === "skip") return;
    throw new Error(`line ${line} looks like a total. Give the option totals, as "skip" or "keep"`);
  }

  #wrongWidth(line: number, count: number, expected: number): Error {
    const advice = count > expected
      ? "A cell that holds the separator needs quotes"
      : "It may be cut short. To skip such a line, give the option comment";
    return new Error(
      `line ${line} has ${count} ${
        count === 1 ? "cell" : "cells"
      }, where ${expected} are expected. ${advice}`,
    );
  }

  #about(line: number, column: number, problem: string): Error {
    const { index, field } = this.#layout.columns[column];
    return new Error(`line ${line}, column ${index + 1} (${show(field)}) ${problem}`);
  }
}
