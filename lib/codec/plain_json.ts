import { MAX_DEPTH, tooLarge } from "./walk.ts";

/**
 * Whether `JSON.parse(JSON.stringify(value))` gives an equal value. It tracks no path, which keeps
 * it several times cheaper than superjson; when it says no, the slow walk finds out why.
 */
export function isPlainJson(root: unknown, maxBytes: number): boolean {
  let bytes = 0;

  function isPlain(value: unknown, depth: number): boolean {
    if (typeof value === "string") {
      bytes += value.length + 2;
      return true;
    }
    bytes++;
    if (typeof value === "number") return Number.isFinite(value) && !Object.is(value, -0);
    if (typeof value !== "object") return typeof value === "boolean";
    if (value === null) return true;
    if (bytes > maxBytes) throw tooLarge(maxBytes);
    if (depth >= MAX_DEPTH || Object.getOwnPropertySymbols(value).length > 0) return false;

    const prototype = Object.getPrototypeOf(value);
    if (prototype === Array.prototype) {
      const items = value as unknown[];
      for (let i = 0; i < items.length; i++) if (!isPlain(items[i], depth + 1)) return false;
      // More values than items means named fields, as on the result of a RegExp match.
      return Object.values(items).length === items.length;
    }
    const fields = value as Record<string, unknown>;
    if (prototype !== Object.prototype || typeof fields.toJSON === "function") return false;
    for (const key in fields) {
      bytes += key.length + 3;
      if (!isPlain(fields[key], depth + 1)) return false;
    }
    return true;
  }

  const plain = isPlain(root, 0);
  if (bytes > maxBytes) throw tooLarge(maxBytes);
  return plain;
}
