// What a writer allows, because programs may rely on it, but is probably a mistake.
import { type ErrorCode, LastgoodError } from "../../base/errors.ts";
import { show } from "../../base/text.ts";
import type { DatasetContext } from "../context.ts";

/** On the global object, since a hot reload also loads this module again. */
const WRITERS = Symbol.for("lastgood.writers");

export function warn({ reporter, name }: DatasetContext, code: ErrorCode, message: string): void {
  reporter.emit({ type: "writer:warning", ...name, error: new LastgoodError(code, message) });
}

export function warnOfUndefined(context: DatasetContext): void {
  const message =
    `The loader of ${show(context.name.key)} gave undefined, which is published as its value. ` +
    "To keep the last good value instead, add validate: (value) => value !== undefined";
  warn(context, "UNDEFINED_VALUE", message);
}

export function warnOfVaryingSchema(context: DatasetContext): void {
  const message =
    "The schema gives another output each time, so readers will hold different values. " +
    "Generate times and ids in the loader instead";
  warn(context, "VARYING_SCHEMA", message);
}

export function warnOfKeyMismatch(context: DatasetContext, storedHow: string): void {
  const message = `A key to remove matches no row, but a row has that key ${storedHow}. ` +
    "That row was not removed. Give the key as it is stored";
  warn(context, "KEY_MISMATCH", message);
}

export function warnOfUnsafeKey(context: DatasetContext): void {
  const message =
    "A row's key is an integer past 2^53, which may have been rounded, so that another " +
    'id finds the row. Give such keys as text. In JSON, largeIntegers: "text" does that';
  warn(context, "ROUNDED_NUMBER", message);
}

/**
 * Warns if another service of this process writes the same dataset to the same Redis. Returns the
 * function to call when the writer closes.
 */
export function warnOfDuplicate(context: DatasetContext): () => void {
  const { fleet, id, name } = context;
  const counts = (globalThis as { [WRITERS]?: Map<string, number> })[WRITERS] ??= new Map();
  const key = `${fleet} ${id}`;
  const others = counts.get(key) ?? 0;
  counts.set(key, others + 1);
  if (fleet !== undefined && others > 0) {
    const message =
      `This process already writes ${show(name.key)} through another service, and both ` +
      "loaders will publish. After a hot reload, close the old service first";
    warn(context, "DUPLICATE_WRITER", message);
  }
  return () => {
    const left = counts.get(key)! - 1;
    if (left > 0) counts.set(key, left);
    else counts.delete(key);
  };
}
