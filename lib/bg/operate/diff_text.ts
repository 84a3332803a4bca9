import { inspect, types } from "node:util";
import { printable } from "../../base/text.ts";
import { type Diff, diffValues } from "./diff.ts";

const MAX_VALUE_LENGTH = 300;
const MAX_FIELDS = 5;
/** How much of what two long values share is shown before their first difference. */
const CONTEXT_LENGTH = 10;

function brief(value: unknown): string {
  const text = typeof value === "string"
    ? JSON.stringify(value.slice(0, MAX_VALUE_LENGTH))
    : inspect(value, {
      depth: 3,
      breakLength: Infinity,
      compact: true,
      maxArrayLength: 20,
      maxStringLength: 100,
    });
  return printable(text.length > MAX_VALUE_LENGTH ? `${text.slice(0, MAX_VALUE_LENGTH)}…` : text);
}

function pathOf(steps: unknown[]): string {
  const isName = (step: unknown): boolean =>
    typeof step === "string" && /^[a-z_]\w{0,99}$/i.test(step);
  return steps.map((step) => isName(step) ? `.${step}` : `[${brief(step)}]`).join("") || ".";
}

/** Long text or bytes are shown from where they begin to differ, or both could look the same. */
function changeOf(before: unknown, after: unknown): string {
  const pair = [before, after] as (string | Uint8Array)[];
  const isText = pair.every((each) => typeof each === "string");
  let same = 0;
  if (isText || pair.every(types.isUint8Array)) {
    while (same < pair[0].length && pair[0][same] === pair[1][same]) same++;
  }
  const from = same > (isText ? 100 : CONTEXT_LENGTH) ? same - CONTEXT_LENGTH : 0;
  return pair.map((each) => from ? `…${brief(each.slice(from))}` : brief(each)).join(" -> ");
}

/** A table's entry has two whole rows, of which only the fields that differ are shown. */
function fieldsOf(before: unknown, after: unknown): string {
  const { added, changed, removed, entries } = diffValues(before, after, { limit: MAX_FIELDS });
  const fields = entries.map((entry) => {
    const change = !("before" in entry)
      ? `(none) -> ${brief(entry.after)}`
      : !("after" in entry)
      ? `${brief(entry.before)} -> (none)`
      : changeOf(entry.before, entry.after);
    return entry.path.length > 0 ? `${pathOf(entry.path)} ${change}` : change;
  });
  const left = added + changed + removed - entries.length;
  return [...fields, ...left > 0 ? [`and ${left} more`] : []].join(", ") || changeOf(before, after);
}

export function lineOf(entry: Diff["entries"][number]): string {
  const path = pathOf(entry.path);
  if (!("before" in entry)) return `+ ${path}: ${brief(entry.after)}`;
  if (!("after" in entry)) return `- ${path}: ${brief(entry.before)}`;
  return `~ ${path}: ${fieldsOf(entry.before, entry.after)}`;
}

/** For the terminal and the dashboard: the counts, a line for each entry, and what was left out. */
export function linesOf({ added, changed, removed, entries }: Diff): string[] {
  const left = added + changed + removed - entries.length;
  return [
    `${added} added, ${changed} changed, ${removed} removed`,
    ...entries.map(lineOf),
    ...left > 0 ? [`and ${left} more`] : [],
  ];
}
