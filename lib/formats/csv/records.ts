// Cuts CSV text into records with papaparse. This adds line numbers, any mix of line ends, the
// dropping of spaces around cells, and a limit on a record that never ends.
import Papa from "papaparse";
import { linesIn } from "../../sources/text.ts";
import { MAX_ROW_LENGTH, tooLong } from "../blocks.ts";

export interface Dialect {
  readonly separator: string;
  readonly quote?: boolean;
  readonly comment?: string;
}

interface Step {
  data: [string[]];
  errors: unknown[];
  meta: { cursor: number };
}

const QUOTED = '"[^"]*(?:""[^"]*)*';
const QUOTE_ADVICE = "If quotes are ordinary characters in this file, give the option quote: false";

export class RecordReader {
  readonly #dialect: Dialect;
  /** Matches one cell, and captures it if it is quoted. */
  readonly #cell: RegExp;
  /** papaparse knows one kind of line end, and no space before a quote. This finds a sign of either. */
  readonly #mayBeOdd: RegExp;
  /** Matches a lone CR, or else a comment or a quoted cell, inside which nothing may be changed. */
  readonly #odd: RegExp;
  /** What has not been read: a record whose quoted cell goes on in the next block. */
  #text = "";
  #firstLine = 1;
  /** Where in the text the current record begins. */
  #at = 0;
  #nextTryAt = 0;

  constructor(dialect: Dialect) {
    const separator = escape(dialect.separator);
    const space = `[^\\S\\r\\n${separator}]*`;
    const comment = dialect.comment ? `^${escape(dialect.comment)}[^\\r\\n]*|` : "";
    const quoted = dialect.quote === false ? "" : `(?<=^|${separator})${space}(${QUOTED}"?)|`;
    this.#dialect = dialect;
    this.#cell = new RegExp(
      `${space}(${QUOTED}")[^\\S${separator}]*(?=${separator}|$)|[^${separator}]+`,
      "g",
    );
    this.#mayBeOdd = new RegExp(`\\r(?!\\n)|[^\\S\\r\\n${separator}]"`);
    this.#odd = new RegExp(`${comment}${quoted}\\r(?!\\n)`, "gm");
  }

  /** The line on which the current record begins. */
  get line(): number {
    return this.#firstLine + linesIn(this.#text, this.#at);
  }

  /** `block` ends with a line end. Without one, the file has ended. */
  read(block: string | undefined, visit: (cells: string[]) => void): void {
    const isEnd = block === undefined;
    this.#text += block ?? "";
    // An open cell is read again from its start, so wait until there is much more of it.
    if (!isEnd && this.#text.length < this.#nextTryAt) return;
    if (this.#mayBeOdd.test(this.#text)) {
      const mend = (found: string, quoted: unknown): string =>
        typeof quoted === "string" ? quoted : found === "\r" ? "\n" : found;
      this.#text = this.#text.replace(this.#odd, mend);
    }
    const text = this.#text;
    const isBareTsv = this.#dialect.separator === "\t" && this.#dialect.quote === undefined;
    const { errors } = this.#parse(text, ({ data: [cells], errors, meta: { cursor } }) => {
      this.#skipComments();
      if (errors.length > 0 || (isBareTsv && this.#swallowsRows(cells, cursor))) {
        throw this.#badQuote();
      }
      visit(this.#tidy(cells, text, cursor));
      this.#at = cursor;
    });
    this.#skipComments();
    if (errors.length > 0 || (isEnd && this.#at < text.length)) throw this.#badQuote();
    if (text.length - this.#at > MAX_ROW_LENGTH) {
      throw tooLong(`the quoted cell in line ${this.line}`);
    }
    this.#firstLine = this.line;
    this.#text = text.slice(this.#at);
    this.#at = 0;
    this.#nextTryAt = Math.min(2 * this.#text.length, MAX_ROW_LENGTH + 1);
  }

  #parse(text: string, step: (step: Step) => void): { errors: unknown[] } {
    const { separator: delimiter, quote, comment: comments } = this.#dialect;
    const config = { delimiter, newline: "\n", comments, fastMode: quote === false, step };
    return new Papa.Parser(config as never).parse(text, 0, true);
  }

  /** Two stray quotes make one cell of all the rows between them. */
  #swallowsRows(cells: string[], end: number): boolean {
    if (this.#text.indexOf("\n", this.#at) === end - 1) return false;
    const lines = this.#text.slice(this.#at, end - 1).split("\n");
    return cells.length > 1 && lines.length > 2 &&
      lines.every((line) => line.split("\t").length === cells.length);
  }

  #skipComments(): void {
    const { comment } = this.#dialect;
    while (comment && this.#text.startsWith(comment, this.#at)) {
      this.#at = this.#text.indexOf("\n", this.#at) + 1 || this.#text.length;
    }
  }

  /** Spaces inside quotes stay. papaparse does not say which cells had quotes, so the record is read again. */
  #tidy(cells: string[], text: string, end: number): string[] {
    const last = cells.length - 1;
    const isCrLf = text.charCodeAt(end - 2) === 13;
    if (isCrLf && text[end - 3] !== '"' && cells[last].endsWith("\r")) {
      cells[last] = cells[last].slice(0, -1);
    }
    if (!cells.some(hasSpaceAround)) return cells;
    const record = text.slice(this.#at, end - 1);
    if (this.#dialect.quote === false || !record.includes('"')) {
      return cells.map((cell) => cell.trim());
    }
    const tidy = record.replace(this.#cell, (cell, quoted) => quoted ?? cell.trim());
    let again: Step | undefined;
    // The separator keeps a first cell from turning into a comment once its spaces are gone.
    this.#parse(`${this.#dialect.separator}${tidy}\n`, (step) => again = step);
    if (!again || again.errors.length > 0) throw this.#badQuote();
    return again.data[0].slice(1);
  }

  #badQuote(): Error {
    return new Error(
      `line ${this.line} has a quote that does not close at the end of its cell. ${QUOTE_ADVICE}`,
    );
  }
}

function hasSpaceAround(cell: string): boolean {
  const [first, last] = [cell.charCodeAt(0), cell.charCodeAt(cell.length - 1)];
  return (first <= 32 || last <= 32 || first > 127 || last > 127) && cell.trim() !== cell;
}

function escape(text: string): string {
  return text.replace(/[\\^$.*+?()[\]{}|-]/g, "\\$&");
}
