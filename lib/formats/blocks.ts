import { LastgoodError } from "../base/errors.ts";

/** The longest line, or CSV row. It keeps an endless one from filling the memory. */
export const MAX_ROW_LENGTH = 8 * 1024 * 1024;

/** Regroups text so that each block ends with a whole line end. `line` gives the next line's number. */
export async function* wholeLines(
  pieces: AsyncIterable<string>,
  line: () => number,
): AsyncIterable<string> {
  let rest = "";
  for await (const piece of pieces) {
    // A last CR may be the first half of a CRLF.
    const end = Math.max(piece.lastIndexOf("\n"), piece.slice(0, -1).lastIndexOf("\r")) + 1;
    if (end > 0) yield rest + piece.slice(0, end);
    rest = end > 0 ? piece.slice(end) : rest + piece;
    if (rest.length > MAX_ROW_LENGTH) throw tooLong(`line ${line()}`);
  }
  // DOS programs end a file with Ctrl-Z.
  if (rest.endsWith("\x1a")) rest = rest.slice(0, -1);
  if (rest !== "") yield `${rest}\n`;
}

export function tooLong(what: string): LastgoodError {
  return new LastgoodError("TOO_LARGE", `${what} is longer than ${MAX_ROW_LENGTH} characters`);
}
