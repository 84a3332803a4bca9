import { checkOptional, checkOptions, refuse } from "../../base/check.ts";
import { isPlainObject } from "../../base/kind.ts";
import { checkComment } from "../lines.ts";

/** @internal */
export interface CellTypes {
  text: string;
  number: number;
  integer: number;
  bigint: bigint;
  boolean: boolean;
  date: Date;
}

/** What a column holds. With `?`, an empty cell is `null`. */
export type CsvType = `${"text" | "number" | "integer" | "bigint" | "boolean" | "date"}${"" | "?"}`;

/** A column's type, and its header if that is not the field's name. */
export type CsvColumn = CsvType | { readonly type: CsvType; readonly header?: string };

/** @internal */
export type CellOf<Column> = Column extends { type: infer Type } ? CellOf<Type>
  : Column extends `${infer Type}?` ? CellOf<Type> | null
  : CellTypes[Column & keyof CellTypes];

/** The row that these columns give. */
export type CsvRow<Columns> = { -readonly [Field in keyof Columns]: CellOf<Columns[Field]> };

/** Options for {@linkcode csv}. */
export interface CsvOptions<Columns = Readonly<Record<string, CsvColumn>>> {
  /** The fields of a row. Other columns are ignored. Default: every column, as text under its header. */
  columns?: Columns;
  /** Default: whichever of a comma, a semicolon, a tab and `|` the file uses. */
  separator?: string;
  /** With `false` the file has no header, and its columns are in the order of `columns`. */
  header?: boolean;
  /** Lines that begin with this are skipped. */
  comment?: string;
  /** With `false`, a quote is a character like any other. */
  quote?: boolean;
  /** The decimal mark. Giving it also admits thousands marks. */
  decimal?: "." | ",";
  /** How to read a date that does not begin with its year. */
  dateOrder?: "dmy" | "mdy";
  /** What to do with a row that looks like a total. Default: fail. */
  totals?: "skip" | "keep";
}

export interface Column {
  readonly field: string;
  readonly header: string;
  readonly type: keyof CellTypes;
  readonly isOptional: boolean;
}

export interface Settings extends Omit<CsvOptions, "columns"> {
  readonly columns: readonly Column[] | undefined;
}

const CHOICES = { decimal: [".", ","], dateOrder: ["dmy", "mdy"], totals: ["skip", "keep"] };

export function parseCsvOptions(options: CsvOptions): Settings {
  checkOptions("csv()", options, [
    "columns",
    "separator",
    "header",
    "comment",
    "quote",
    ...Object.keys(CHOICES),
  ]);
  const { columns, separator, header, quote, comment } = options;
  checkOptional("header", header, "boolean");
  checkOptional("quote", quote, "boolean");
  checkComment(comment);
  if (
    separator !== undefined &&
    (typeof separator !== "string" || !/^[^"\r\n\w\ufeff]$/.test(separator))
  ) {
    refuse("separator", separator, 'one character, such as ";" or "\\t"');
  }
  if (
    comment !== undefined && [separator, ",", ";", "|", '"'].includes(comment) &&
    (separator ?? comment) === comment
  ) {
    refuse("comment", comment, "what cannot be the separator, so give another separator too");
  }
  for (const [option, choices] of Object.entries(CHOICES)) {
    const given = options[option as keyof typeof CHOICES];
    if (given !== undefined && !choices.includes(given)) {
      refuse(option, given, choices.map((choice) => `"${choice}"`).join(" or "));
    }
  }
  if (header === false && !columns) refuse("columns", columns, "them, since header is false");
  return { ...options, columns: columns === undefined ? undefined : parseColumns(columns, header) };
}

function parseColumns(columns: unknown, header: boolean | undefined): Column[] {
  if (
    typeof columns !== "object" || !columns || !isPlainObject(columns) ||
    Object.keys(columns).length === 0
  ) {
    refuse("columns", columns, 'an object such as { sku: "text", price: "number" }');
  }
  return Object.entries(columns).map(([field, given]) => {
    const option = `columns.${field}`;
    // JavaScript moves such keys to the front, so the order in which they were written is lost.
    if (header === false && /^\d+$/.test(field)) {
      refuse("a field's name", field, "one that is no number");
    }
    const column = typeof given === "string" ? { type: given } : given;
    checkOptions(option, column, ["type", "header"]);
    const { type, header: name = field } = column as Record<string, unknown>;
    const parts = typeof type === "string" &&
      /^(text|number|integer|bigint|boolean|date)(\?)?$/.exec(type);
    if (!parts) {
      refuse(
        option,
        type,
        '"text", "number", "integer", "bigint", "boolean" or "date", with or without "?"',
      );
    }
    if (typeof name !== "string") refuse(`${option}.header`, name, "text");
    return { field, header: name, type: parts[1] as Column["type"], isOptional: !!parts[2] };
  });
}
