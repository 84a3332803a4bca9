// What JSON.parse does not tell, or not alike on every runtime: where an error is, and a number's digits.

export type JsonPath = readonly (string | number)[];

const SPACE = /[ \t\r\n]*/y;
const NUMBER = /-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?/y;
const WORD = /true|false|null/y;
// deno-lint-ignore no-control-regex
const PLAIN_TEXT = /[^"\\\x00-\x1f]*/y;
const ESCAPE = /\\(?:["\\/bfnrt]|u[\da-fA-F]{4})/y;

/** Returns the offset of the first error, if there is one. It does not recurse, so any depth will do. */
export function scanJson(
  text: string,
  onNumber?: (digits: string, path: () => JsonPath) => void,
): number | undefined {
  /** For each open array its index, and for each open object its key as written. */
  const open: (string | number)[] = [];
  const path = (): JsonPath =>
    open.map((step) => typeof step === "string" ? JSON.parse(step) : step);
  let at = 0;

  function match(pattern: RegExp): boolean {
    pattern.lastIndex = at;
    if (!pattern.test(text)) return false;
    at = pattern.lastIndex;
    return true;
  }

  function take(mark: string): boolean {
    if (text.charCodeAt(at) <= 32) match(SPACE);
    if (text[at] !== mark) return false;
    at++;
    return true;
  }

  function restOfText(): boolean {
    do match(PLAIN_TEXT); while (match(ESCAPE));
    return text[at] === '"' && take('"');
  }

  function key(): boolean {
    if (!take('"')) return false;
    const from = at - 1;
    if (!restOfText()) return false;
    open[open.length - 1] = text.slice(from, at);
    return take(":");
  }

  while (true) {
    // 1. A value begins.
    if (take("[")) {
      if (!take("]")) {
        open.push(0);
        continue;
      }
    } else if (take("{")) {
      if (!take("}")) {
        open.push("");
        if (key()) continue;
        return at;
      }
    } else if (take('"')) {
      if (!restOfText()) return at;
    } else {
      const from = at;
      if (match(NUMBER)) onNumber?.(text.slice(from, at), path);
      else if (!match(WORD)) return at;
    }

    // 2. It has ended, and so may the arrays and objects around it. Otherwise a comma follows.
    while (open.length > 0 && take(typeof open.at(-1) === "number" ? "]" : "}")) open.pop();
    if (open.length === 0) return match(SPACE) && at < text.length ? at : undefined;
    if (!take(",")) return at;
    const step = open.at(-1);
    if (typeof step === "number") open[open.length - 1] = step + 1;
    else if (!key()) return at;
  }
}
