import { type JsonPath, scanJson } from "./json_scan.ts";
import { linesIn } from "./text.ts";

/** What becomes of a JSON integer that a double cannot hold. */
export type LargeIntegers = "text" | "bigint";

export interface JsonRules {
  readonly largeIntegers: LargeIntegers | undefined;
  /** Called for the first number that has been rounded, with a sentence that says where and what to do. */
  rounded(message: string): void;
  /** The number of the text's first line. */
  readonly line?: number;
}

/** Text in which this is not found needs no closer look. */
const MAYBE_LARGE = /(?:^|[:,[\s])-?(?:\d{16}|\d[\d.]{0,400}[eE]\+?\d{3})/;
const MAX_EXPONENT = 10_000;

/** No error quotes the text. */
export function parseJson(text: string, { largeIntegers, rounded, line = 1 }: JsonRules): unknown {
  const root: { value?: unknown } = {};
  try {
    root.value = JSON.parse(text);
  } catch {
    throw new Error(whyNotJson(text, line));
  }
  if (!MAYBE_LARGE.test(text)) return root.value;
  let hasRounded = false;
  scanJson(text, (digits, pathOf) => {
    if (hasRounded || !isTooLarge(digits)) return;
    const exact = largeIntegers === "text" ? digits : largeIntegers && toBigInt(digits);
    if (exact !== undefined) return replace(root, ["value", ...pathOf()], Number(digits), exact);
    const message = `the number at ${showPath(pathOf())} is too large for a double. ` +
      `Give the option largeIntegers: "text"${
        largeIntegers ? "" : ' or "bigint"'
      } to keep it exact`;
    if (largeIntegers) throw new Error(message);
    hasRounded = true;
    rounded(message);
  });
  return root.value;
}

/** A fraction is expected to be rounded. An integer that is written out is not. */
export function isTooLarge(digits: string): boolean {
  const value = Number(digits);
  return Math.abs(value) > Number.MAX_SAFE_INTEGER &&
    (!Number.isFinite(value) || !/[.eE]/.test(digits));
}

function toBigInt(digits: string): bigint | undefined {
  const [, whole, fraction = "", exponent = "0"] = /^(-?\d+)(?:\.(\d+))?(?:[eE](.+))?$/.exec(
    digits,
  )!;
  const zeros = Number(exponent) - fraction.length;
  return zeros < 0 || zeros > MAX_EXPONENT
    ? undefined
    : BigInt(whole + fraction + "0".repeat(zeros));
}

/** A key may come twice, and then the earlier number is no longer there. */
function replace(root: unknown, path: JsonPath, rounded: number, exact: unknown): void {
  const at = (parent: unknown, step: string | number): unknown =>
    typeof parent === "object" && parent && Object.hasOwn(parent, step)
      ? (parent as Record<string, unknown>)[step]
      : undefined;
  const [parent, last] = [path.slice(0, -1).reduce(at, root), path.at(-1)!];
  const present = at(parent, last);
  if (present !== undefined && typeof present !== "object" && Number(present) === rounded) {
    (parent as Record<string, unknown>)[last] = exact;
  }
}

function showPath(path: JsonPath): string {
  const steps = path.slice(0, 20).map((step) =>
    /^[a-z_$][\w$]{0,60}$/i.test(String(step))
      ? `.${step}`
      : `[${JSON.stringify(step).slice(0, 60)}]`
  );
  return `value${steps.join("")}`;
}

function whyNotJson(text: string, firstLine: number): string {
  const at = scanJson(text) ?? text.length;
  const column = at - Math.max(...["\n", "\r"].map((end) => text.slice(0, at).lastIndexOf(end)));
  const where = `line ${firstLine + linesIn(text, at)}, column ${column}`;
  if (at >= text.length) return `the text is not JSON: it is cut short at ${where}`;
  return `the text is not JSON at ${where}${
    causeOf(text.slice(0, at).trimEnd(), text.slice(at, at + 1000), text.slice(0, 1000))
  }`;
}

function causeOf(before: string, rest: string, start: string): string {
  const use = (format: string): string => `Give parse: ${format}(), from lastgood/formats`;
  if (/^\s*</.test(start)) return ". It looks like HTML or XML";
  if (!/^\s*[[{]/.test(start)) {
    if (/^.*[,;\t|]/.test(start.trimStart())) return `. It looks like CSV. ${use("csv")}`;
    if (!/^\s*\/[/*]/.test(start)) return `. If it is a list with one item a line: ${use("lines")}`;
  }
  if (before.endsWith(",") && /^[\]}]/.test(rest)) return ": JSON allows no trailing comma";
  if (/^(\/[/*]|#)/.test(rest)) return ": JSON allows no comments";
  if (/^(NaN|-?Infinity|undefined)/.test(rest)) return ": JSON has no NaN, Infinity or undefined";
  if (/^[[{]/.test(rest) && /^.*[\]}]$/.test(before.trimStart())) {
    return `. It looks like one value a line. ${use("ndjson")}`;
  }
  return "";
}
