// From a cell's text to its value. An error says what is wrong, and never quotes the cell.
import { isTooLarge } from "../../sources/json.ts";
import { toDate } from "./dates.ts";
import type { Column, Settings } from "./options.ts";

const NUMBER = /^[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?$/;
const SHORT_INTEGER = /^-?\d{1,15}$/;
/** As 1.234, which in much of the world is over a thousand. */
export const MAYBE_THOUSANDS = /^[+-]?[1-9]\d{0,2}\.\d{3}$/;
const GROUPED = {
  // The second form is India's, as in 12,34,567.
  ".": /^[+-]?(?:[1-9]\d{0,2}([,'’\s])\d{3}(?:\1\d{3})*|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.\d*)?$/,
  ",": /^[+-]?[1-9]\d{0,2}([.'’\s])\d{3}(?:\1\d{3})*(?:,\d*)?$/,
};
const MAX_DIGITS = 1000;
const BOOLEANS = new Map([
  ...["true", "t", "yes", "y", "1"].map((word) => [word, true] as const),
  ...["false", "f", "no", "n", "0"].map((word) => [word, false] as const),
]);
export const DECIMAL_ADVICE = 'Give the option decimal, as "." or ","';

export function converterOf(
  { type, isOptional }: Column,
  settings: Settings,
): (cell: string) => unknown {
  if (type === "text") return isOptional ? (cell) => cell === "" ? null : cell : (cell) => cell;
  const convert = {
    number: toNumber,
    integer: toInteger,
    bigint: toBigInt,
    boolean: toBoolean,
    date: toDate,
  }[type];
  const isNumeric = type === "number" || type === "integer";
  return (cell) => {
    if (isNumeric && SHORT_INTEGER.test(cell)) return Number(cell) || 0;
    const text = cell.trim();
    if (text.length > MAX_DIGITS) throw new Error(`is too long for the type ${type}`);
    if (text !== "") return convert(text, settings);
    if (isOptional) return null;
    throw new Error(`is empty. If it may be, give its type as "${type}?"`);
  };
}

function toNumber(text: string, { decimal }: Settings): number {
  const plain = toPlain(text, decimal);
  if (isTooLarge(plain.replace(/\.0*$/, ""))) throw tooLarge();
  return Number(plain);
}

function toInteger(text: string, settings: Settings): number {
  const value = Number(toBigInt(text, settings));
  if (!Number.isSafeInteger(value)) throw tooLarge();
  return value;
}

function toBigInt(text: string, { decimal }: Settings): bigint {
  if (!decimal && MAYBE_THOUSANDS.test(text)) {
    throw new Error(`has a point that may be a thousands mark. ${DECIMAL_ADVICE}`);
  }
  const plain = toPlain(text, decimal);
  if (/e/i.test(plain)) throw new Error("has an exponent, so a spreadsheet may have rounded it");
  const whole = /^([+-]?\d+)(?:\.0*)?$/.exec(plain)?.[1];
  if (whole === undefined) throw new Error("is not a whole number");
  return BigInt(whole);
}

/** The number as JavaScript writes it. */
function toPlain(given: string, decimal: Settings["decimal"]): string {
  let text = given.replace(/^\u2212/, "-");
  if (decimal && GROUPED[decimal].test(text)) {
    text = text.replace(decimal === "." ? /[,'’\s]/g : /[.'’\s]/g, "");
  }
  const plain = decimal === "," ? text.replace(/[.,]/g, (mark) => mark === "," ? "." : ",") : text;
  if (NUMBER.test(plain)) return plain;
  if (!/^[+-]?[.,]?\d[\d.,'’\s]*$/.test(text)) throw new Error("is not a number");
  throw new Error(
    decimal
      ? `is not a number with the option decimal: "${decimal}"`
      : `is not a plain number. ${DECIMAL_ADVICE}`,
  );
}

function toBoolean(text: string): boolean {
  const value = BOOLEANS.get(text.toLowerCase());
  if (value === undefined) throw new Error("is not true, false, yes, no, 1 or 0");
  return value;
}

function tooLarge(): Error {
  return new Error('is too large to be exact. Give its type as "bigint" or "text"');
}
