// Queries on a sorted index. A query comes down to two positions in the index's order.
import { checkInteger, checkOptional, checkOptions, refuse } from "../base/check.ts";
import { show } from "../base/text.ts";
import { keyAt, rowAt, type TableData } from "./data.ts";
import { compare, describe, isSortValue, KINDS, rankOf, startsWith } from "./order.ts";
import { findChunk, findInChunk, type SortedIndex, sortValueOf } from "./sorted.ts";
import type { RangeQuery, SortValue, TableKey } from "./table.ts";

const BOUNDS = ["gt", "gte", "lt", "lte", "prefix"];
const RANGE_OPTIONS = [...BOUNDS, "reverse", "offset", "after", "limit"];
const SORT_VALUE = "a number, a BigInt, text, a Date, a boolean, null, or an array of those";

export function range(data: TableData, name: string, query: RangeQuery<unknown>): unknown[] {
  const index = indexOf(data, name);
  if (!hasOnly(query, true)) checkOptions("table.range()", query, RANGE_OPTIONS);
  const { reverse, after, offset = 0, limit = Infinity } = query;
  if (reverse !== undefined && reverse !== true) checkOptional("reverse", reverse, "boolean");
  if (!(Number.isInteger(offset) && offset >= 0)) checkInteger("offset", offset, 0);
  if (!(Number.isInteger(limit) && limit >= 0)) checkInteger("limit", limit, 0);
  let from = lowerEnd(index, query);
  let to = upperEnd(index, query);
  if (after !== undefined) {
    const { position, isThere } = positionOfRow(data, name, after);
    if (reverse) to = Math.min(to, position);
    else from = Math.max(from, position + Number(isThere));
  }
  const count = Math.min(limit, to - from - offset);
  if (count <= 0) return [];

  const { chunks, starts } = index;
  const first = reverse ? to - offset - count : from + offset;
  const rows = new Array(count);
  let chunk = chunkAt(starts, first);
  let place = first - starts[chunk];
  for (let i = 0; i < count; chunk++, place = 0) {
    const { slots } = chunks[chunk];
    for (; i < count && place < slots.length; i++) {
      rows[reverse ? count - 1 - i : i] = rowAt(data, slots[place++]);
    }
  }
  return rows;
}

export function count(data: TableData, name: string, query: RangeQuery<unknown>): number {
  const index = indexOf(data, name);
  if (!hasOnly(query, false)) checkOptions("table.count()", query, BOUNDS);
  return Math.max(0, upperEnd(index, query) - lowerEnd(index, query));
}

/** A quick form of `checkOptions`, which would take longer than the query. */
function hasOnly(query: object, mayPage: boolean): boolean {
  if (typeof query !== "object" || query === null || Array.isArray(query)) return false;
  for (const name in query) {
    const isBound = name === "lte" || name === "gte" || name === "prefix" || name === "lt" ||
      name === "gt";
    const isPaging = name === "limit" || name === "reverse" || name === "after" ||
      name === "offset";
    if (!isBound && !(mayPage && isPaging)) return false;
  }
  return true;
}

function indexOf({ sorted }: TableData, name: string): SortedIndex {
  const index = sorted.get(name);
  if (index) return index;
  const known = [...sorted.keys()].map(show).join(", ") || "none";
  refuse("a sorted index", name, `one of those given to bg.read as sorted: ${known}`);
}

function lowerEnd(index: SortedIndex, { gt, gte, prefix }: RangeQuery<unknown>): number {
  if (gt !== undefined && gte !== undefined) throw new TypeError("Cannot use both gt and gte");
  const bound = gt !== undefined
    ? countBefore(index, checked(index, "gt", gt), 1)
    : gte !== undefined
    ? countBefore(index, checked(index, "gte", gte), 0)
    : 0;
  return prefix === undefined
    ? bound
    : Math.max(bound, countBefore(index, checked(index, "prefix", prefix), 0));
}

function upperEnd(index: SortedIndex, { lt, lte, prefix }: RangeQuery<unknown>): number {
  if (lt !== undefined && lte !== undefined) throw new TypeError("Cannot use both lt and lte");
  const bound = lt !== undefined
    ? countBefore(index, checked(index, "lt", lt), 0)
    : lte !== undefined
    ? countBefore(index, checked(index, "lte", lte), 1)
    : index.starts[index.chunks.length];
  return prefix === undefined
    ? bound
    : Math.min(bound, countBefore(index, checked(index, "prefix", prefix), 0, true));
}

function checked(index: SortedIndex, option: string, bound: unknown): SortValue {
  const isNumber = typeof bound === "number" && bound === bound && option !== "prefix";
  if (isNumber && typeof index.lasts[index.lasts.length - 1] === "number") return bound;
  if (!isSortValue(bound)) {
    throw new TypeError(`Cannot use ${describe(bound)} as ${option}: expected ${SORT_VALUE}`);
  }
  if (option === "prefix" && rankOf(bound) < 4) {
    refuse(option, bound, "text, or the first items of a compound value");
  }
  checkKinds(index, option, bound);
  return bound;
}

/**
 * A bound of another kind than the values is a mistake, such as a number left as text from a URL.
 * The lowest and the highest value stand for all of them, and `null` fits any kind.
 */
function checkKinds({ chunks, lasts }: SortedIndex, option: string, bound: SortValue): void {
  if (chunks.length === 0) return;
  const check = (given: unknown, lowest: unknown, highest: unknown): void => {
    const [rank, low, high] = [rankOf(given), rankOf(lowest), rankOf(highest)];
    if (rank <= 0 || high <= 0 || rank === high || (low !== high && low !== 0)) return;
    throw new TypeError(
      `Cannot use ${KINDS[rank]} in ${option}, where the index has ${KINDS[high]}`,
    );
  };
  const [lowest, highest] = [chunks[0].values[0], lasts[lasts.length - 1]];
  // Past nulls there may be any kinds, so the first value that is not null is looked up.
  const first = lowest === null ? firstNotNull(chunks, lasts) : lowest;
  check(bound, first, highest);
  if (!Array.isArray(bound) || !Array.isArray(first) || !Array.isArray(highest)) return;
  for (let i = 0; i < bound.length; i++) check(bound[i], first[i], highest[i]);
}

function firstNotNull(chunks: SortedIndex["chunks"], lasts: SortedIndex["lasts"]): SortValue {
  const values = chunks[search(lasts, null, 1, false)]?.values;
  return values ? values[search(values, null, 1, false)] : null;
}

/** How many values are below the bound. With `below` at 1, equal ones count, and with `orPrefixed`, those that begin with it. */
function countBefore(
  { chunks, lasts, starts }: SortedIndex,
  bound: SortValue,
  below: 0 | 1,
  orPrefixed = false,
): number {
  const chunk = search(lasts, bound, below, orPrefixed);
  return starts[chunk] +
    (chunk < chunks.length ? search(chunks[chunk].values, bound, below, orPrefixed) : 0);
}

function search(
  values: readonly SortValue[],
  bound: SortValue,
  below: number,
  orPrefixed: boolean,
): number {
  let low = 0;
  let high = values.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    const value = values[middle];
    const isBefore = typeof value === "number" && typeof bound === "number"
      ? value < bound || (below === 1 && value === bound)
      : compare(value, bound) < below || (orPrefixed && startsWith(value, bound));
    if (isBefore) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** Where the row would stand as it is given, though the table's may since have changed or gone. */
function positionOfRow(
  data: TableData,
  name: string,
  row: unknown,
): { position: number; isThere: boolean } {
  const { valueOf, chunks, lasts, starts } = indexOf(data, name);
  const keys = (slot: number): TableKey => keyAt(data, slot);
  let [value, key]: [SortValue | undefined, unknown] = [undefined, undefined];
  let cause: unknown;
  try {
    [value, key] = [sortValueOf(name, valueOf, row), data.keyOf(row)];
  } catch (error) {
    cause = error;
  }
  if (value === undefined || (typeof key !== "string" && !Number.isFinite(key))) {
    throw new TypeError(
      `Cannot use what was given as after: expected a row, with its key and a value for ${
        show(name)
      }`,
      { cause },
    );
  }
  checkKinds(indexOf(data, name), "after", value);
  const at = findChunk(chunks, lasts, keys, value, key as TableKey);
  if (at === chunks.length) return { position: starts[at], isThere: false };
  const { values, slots } = chunks[at];
  const place = findInChunk(chunks[at], keys, value, key as TableKey);
  return {
    position: starts[at] + place,
    isThere: keys(slots[place]) === key && compare(values[place], value) === 0,
  };
}

function chunkAt(starts: Int32Array, position: number): number {
  let low = 0;
  let high = starts.length - 1;
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (starts[middle] <= position) low = middle;
    else high = middle;
  }
  return low;
}
