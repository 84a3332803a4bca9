// Makes rows of records, and refuses what could be misread.
import { messageOf } from "../../base/errors.ts";
import { show } from "../../base/text.ts";
import { converterOf, DECIMAL_ADVICE, MAYBE_THOUSANDS } from "./cells.ts";
import { filled, type Layout, normalize } from "./layout.ts";
import type { Settings } from "./options.ts";
import { Totals } from "./totals.ts";

type Row = Record<string, unknown>;

export class RowMaker {
  readonly #layout: Layout;
  readonly #settings: Settings;
  readonly #line: () => number;
  readonly #converters: ((cell: string) => unknown)[];
  /** Each row starts as a copy. That is quick, and makes a field named `__proto__` an ordinary one. */
  readonly #blank: Row;
  /**
   * Where commas do not separate, 1.234 may be over a thousand. For each column of numbers that has yet
   * to show that its point is a decimal one: the first line that depends on it, or 0.
   */
  readonly #doubts = new Map<number, number>();
  readonly #totals: Totals | undefined;
  /** For each column, the sum that its numbers go to. */
  readonly #sums: ({ recent: number } | undefined)[];
  /** The header's cells as they are compared, and what they begin with. */
  readonly #names: string[];
  readonly #initials: Set<number>;
  #rows: Row[] = [];
  /** How many of the header's cells there are, up to the last that has a name. */
  readonly #named: number;
  #toSkip: number;
  #width: number | undefined;
  #followsGap = false;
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
    this.#named = filled(layout.header ?? []);
    this.#names = layout.header?.map(normalize) ?? [];
    this.#initials = new Set(layout.header?.map((name) => name.charCodeAt(0) | 32));
    const summed = layout.columns.filter(({ type }) =>
      !settings.columns || type === "number" || type === "integer"
    );
    const toNumber = converterOf(
      { ...layout.columns[0], type: "number", isOptional: false },
      settings,
    );
    this.#totals = settings.totals === "keep"
      ? undefined
      : new Totals(summed.map(({ index }) => index), (cell) => {
        try {
          return toNumber(cell) as number;
        } catch {
          return NaN;
        }
      });
    this.#sums = layout.columns.map(({ index }) => this.#totals?.sumAt(index));
    if (layout.separator === "," || settings.decimal) return;
    for (const { type, index } of layout.columns) if (type === "number") this.#doubts.set(index, 0);
  }

  readonly add = (cells: string[]): void => {
    if (this.#toSkip > 0) return void this.#toSkip--;
    if (cells[0] === "" && filled(cells) === 0) return void (this.#followsGap = true);
    const isHeader = this.#isHeaderAgain(cells);
    const verdict = isHeader ? "total" : this.#totals?.judge(cells, this.#followsGap) ?? "data";
    const suspect = this.#suspect;
    this.#suspect = undefined;
    this.#followsGap = false;
    if (suspect && verdict === "data") this.#make(suspect.cells, () => suspect.line);
    else if (suspect) this.#refuseTotal(suspect.line);
    if (verdict === "data") this.#make(cells, this.#line);
    else if (verdict === "last") this.#suspect = { cells, line: this.#line() };
    else if (!isHeader) this.#refuseTotal(this.#line());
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
        const value = row[columns[i].field] = this.#converters[i](cells[columns[i].index]);
        const sum = this.#sums[i];
        if (sum) sum.recent += Number(value) || 0;
      }
    } catch (error) {
      throw this.#about(line(), i, messageOf(error));
    }
    if (header && cells.length > this.#named) this.#checkUnnamed(cells, line);
    if (this.#doubts.size > 0) this.#weighDoubts(cells, line);
    this.#totals?.noteData(cells);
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
      else if (cells[index].includes(".")) return this.#doubts.clear();
    }
  }

  /** Without `columns`, a cell with no header would be lost. With them, digits there are a number's second half. */
  #checkUnnamed(cells: string[], line: () => number): void {
    const count = filled(cells);
    if (count <= this.#named) return;
    const isNote = this.#settings.columns && count <= this.#names.length &&
      !/^\d+$/.test(cells[count - 1]);
    if (!isNote) throw this.#wrongWidth(line(), count, this.#named);
  }

  /** As when files are joined, or each printed page has it. */
  #isHeaderAgain(cells: string[]): boolean {
    const names = this.#names;
    const mayBe = names.length > 1 && cells.length === names.length &&
      this.#initials.has(cells[0].charCodeAt(0) | 32) &&
      this.#initials.has(cells[1].charCodeAt(0) | 32);
    if (!mayBe || !cells.every((cell) => names.includes(normalize(cell)))) return false;
    const given = cells.map(normalize);
    if (given.every((name, i) => name === names[i])) return true;
    if (new Set(given).size < names.length) return false;
    throw new Error(`line ${this.#line()} is another header, with the columns in another order`);
  }

  #refuseTotal(line: number): void {
    if (this.#settings.totals === "skip") return;
    throw new Error(
      `line ${line} looks like a total or a footer. Give the option totals, as "skip" or "keep"`,
    );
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
