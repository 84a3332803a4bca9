import { checkOptions, refuse } from "../../base/check.ts";
import type { TableKey } from "../../table/table.ts";

/** A registered symbol, so that it is still the same after a hot reload. */
const CHANGES = Symbol.for("lastgood.changes");
declare const brand: unique symbol;

/** The result of {@linkcode changes}. */
export interface Changes<Row> {
  /** @internal Exists only for the type checker. */
  readonly [brand]: true;
  /** Rows to add, or to replace those with the same keys. */
  readonly put: Iterable<Row> | AsyncIterable<Row>;
  /** The keys of rows to remove. None may also be put. */
  readonly remove: Iterable<TableKey> | AsyncIterable<TableKey>;
}

/**
 * For a table's loader or `bg.publish`: adds or replaces some rows, removes some keys, and leaves the
 * rest. Removing a key that is absent does nothing. With no stored table, it fails with `NOT_FOUND`.
 */
export function changes<Row = never>(given: {
  put?: Iterable<Row> | AsyncIterable<Row>;
  remove?: Iterable<TableKey> | AsyncIterable<TableKey>;
}): Changes<Row> {
  checkOptions("changes()", given, ["put", "remove"]);
  const { put = [], remove = [] } = given;
  if (!isSequence(put)) refuse("put", put, "an array or another iterable of rows");
  if (!isSequence(remove)) refuse("remove", remove, "an array or another iterable of keys");
  return Object.freeze({ [CHANGES]: true, put, remove }) as unknown as Changes<Row>;
}

export function isChanges(value: unknown): value is Changes<unknown> {
  return typeof value === "object" && value !== null && CHANGES in value;
}

/** Text is iterable too, but nobody means its characters. */
export function isSequence(value: unknown): value is Iterable<unknown> | AsyncIterable<unknown> {
  return typeof value === "object" && value !== null &&
    (Symbol.iterator in value || Symbol.asyncIterator in value);
}
