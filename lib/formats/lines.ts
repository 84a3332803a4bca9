// The formats that have one row a line.
import { checkOptions, refuse } from "../base/check.ts";
import { formatOf } from "../sources/content.ts";
import { parseJson } from "../sources/json.ts";
import { wholeLines } from "./blocks.ts";

/** Options for {@linkcode lines}. */
export interface LinesOptions {
  /** Such as `"#"`. It begins a comment at the start of a line, or after a space. */
  comment?: string;
}

/** Reads a list with one item a line. Lines are trimmed, and empty ones are left out. */
export function lines(options: LinesOptions = {}): (response: Response) => Promise<string[]> {
  checkOptions("lines()", options, ["comment"]);
  const comment = checkComment(options.comment);
  return formatOf((text) =>
    eachLine(text, (line) => withoutComment(line, comment).trim() || undefined)
  );
}

/** Reads one JSON value a line, also known as JSON Lines. Empty lines are left out. */
export function ndjson<Row = unknown>(): (response: Response) => Promise<Row[]> {
  if (arguments.length > 0) refuse("an argument of ndjson()", typeof arguments[0], "none");
  return formatOf((text, largeIntegers) =>
    eachLine(text, (json, line) => {
      const rounded = (message: string): never => {
        throw new Error(`in line ${line}, ${message}`);
      };
      return json.trim() === ""
        ? undefined
        : parseJson(json, { largeIntegers, rounded, line }) as Row;
    })
  );
}

export function checkComment(comment: string | undefined): string | undefined {
  if (comment === undefined || (typeof comment === "string" && /^\S.*$/.test(comment))) {
    return comment;
  }
  refuse("comment", comment, 'the text that begins one, such as "#"');
}

async function* eachLine<Row>(
  text: AsyncIterable<string>,
  read: (line: string, number: number) => Row | undefined,
): AsyncIterable<Row[]> {
  let number = 1;
  for await (const block of wholeLines(text, () => number)) {
    const all = block.split(block.includes("\r") ? /\r\n?|\n/ : "\n").slice(0, -1);
    yield all.map((line) => read(line, number++)).filter((row) => row !== undefined);
  }
}

/** Not in the middle of a word, where it may be part of the item, as in a URL. */
function withoutComment(line: string, comment: string | undefined): string {
  if (!comment) return line;
  for (let at = line.indexOf(comment); at !== -1; at = line.indexOf(comment, at + 1)) {
    if (at === 0 || /\s/.test(line[at - 1])) return line.slice(0, at);
  }
  return line;
}
