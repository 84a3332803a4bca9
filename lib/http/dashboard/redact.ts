// Our own errors name the key or the path at fault, which is data too. See G8 in docs/guarantees.md.
// They are stored as text, also by earlier releases, so the page can only take that out again.
import { printable } from "../../base/text.ts";

/** As `show` writes a key. A long message may be cut in the middle of one. */
const SHOWN = String.raw`(?:"(?:[^"\\]|\\.)*(?:"|\\?$)|-?[\d.e+-]+n?|true|false)`;
const STEP = String.raw`(?:\.[\w$]+|\[(?:${SHOWN}|[^\]]*)\]?|…)`;

const RULES: [RegExp, string][] = [
  [new RegExp(`The (row|key) ${SHOWN}`, "g"), "A $1"],
  [
    new RegExp(`Cannot use ${SHOWN} as (the key|one of the keys|the rows)`, "g"),
    "Cannot use what was given as $1",
  ],
  [new RegExp(`Cannot encode value${STEP}+`, "g"), "Cannot encode a part of the value"],
];
const SCHEMA = new RegExp(`The schema refused value(${STEP}*)(.*)`, "s");

/** A message as the page may show it, with its line breaks. */
export function readable(message: string, showValues: boolean): string {
  return (showValues ? message : withoutData(message)).split(/\r?\n/).map((line) =>
    printable(line.replaceAll("\t", "  "))
  ).join("\n");
}

function withoutData(message: string): string {
  return RULES.reduce((text, rule) => text.replace(...rule), message).replace(
    SCHEMA,
    (_, path: string, reason: string) =>
      `The schema refused ${path ? "a part of " : ""}the value${withoutQuotes(reason, path)}`,
  );
}

/** Schema libraries quote what they were given, each in its own way. Some also repeat the path. */
function withoutQuotes(reason: string, path: string): string {
  const names = new Set(path.match(/[\p{L}\p{N}_$]+/gu));
  return reason
    .replace(/ \(and \d+ more\)$/, "")
    .replace(/\b(received|was|got):? .*/is, "$1 …")
    .replace(/["`].*/s, "…")
    .replace(/(?<!\w)'.*/s, "…")
    .replace(/[\p{L}\p{N}_$]+/gu, (word) => names.has(word) || /\d/.test(word) ? "…" : word);
}
