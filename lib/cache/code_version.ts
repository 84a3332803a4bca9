import { createHash } from "node:crypto";
import { checkFunction } from "../base/check.ts";

/**
 * A function or a class.
 *
 * @internal
 */
type AnyFunction = ((...args: never[]) => unknown) | (abstract new (...args: never[]) => unknown);

/**
 * A `version` that changes with the source text of these functions. It sees nothing else: not what
 * they close over or call. The text also differs between runtimes, and after a minifier.
 */
export function codeVersion(fn: AnyFunction, ...helpers: AnyFunction[]): string {
  const sources = [fn, ...helpers].map((each) => {
    checkFunction("an argument of codeVersion()", each);
    const source = Function.prototype.toString.call(each);
    if (/\{\s*\[native code\]\s*\}\s*$/.test(source)) {
      throw new TypeError(
        "Cannot read the source of a bound or built-in function: pass the original",
      );
    }
    return source.replaceAll("\r\n", "\n");
  });
  return createHash("sha256").update(JSON.stringify(sources)).digest("hex").slice(0, 16);
}
