// The order of a sorted index. It is the same in every process, since it uses no locale.
import type { SortValue } from "./table.ts";

/** In their order. Numbers and BigInts are compared with each other. */
export const KINDS = ["null", "a boolean", "a number", "a Date", "text", "an array"] as const;

/** Its place in `KINDS`, or -1 if it cannot be ordered. */
export function rankOf(value: unknown): number {
  if (typeof value === "number") return value === value ? 2 : -1;
  if (typeof value === "string") return 4;
  if (typeof value === "bigint") return 2;
  if (typeof value === "boolean") return 1;
  if (value === null) return 0;
  if (Array.isArray(value)) return 5;
  return value instanceof Date && !Number.isNaN(value.getTime()) ? 3 : -1;
}

export function isSortValue(value: unknown): value is SortValue {
  const rank = rankOf(value);
  if (rank !== 5) return rank !== -1;
  for (const item of value as unknown[]) {
    if (rankOf(item) === -1 || Array.isArray(item)) return false;
  }
  return true;
}

/** Names what cannot be ordered, without showing any data. */
export function describe(value: unknown): string {
  if (Array.isArray(value)) {
    const item = value.find((item) => rankOf(item) === -1 || Array.isArray(item));
    return `an array that holds ${Array.isArray(item) ? "an array" : describe(item)}`;
  }
  if (typeof value === "number" || value === undefined) return String(value);
  if (value instanceof Date) return "an invalid Date";
  return typeof value === "object" ? "an object" : `a ${typeof value}`;
}

export function compare(a: SortValue, b: SortValue): number {
  if (typeof a === "number" && typeof b === "number") return a < b ? -1 : a > b ? 1 : 0;
  if (typeof a === "string" && typeof b === "string") return a === b ? 0 : a < b ? -1 : 1;
  if (Array.isArray(a) && Array.isArray(b)) {
    return compareStart(a, b, Math.min(a.length, b.length)) || a.length - b.length;
  }
  return rankOf(a) - rankOf(b) || (a! < b! ? -1 : a! > b! ? 1 : 0);
}

export function startsWith(value: SortValue, prefix: SortValue): boolean {
  if (typeof prefix === "string") return typeof value === "string" && value.startsWith(prefix);
  const { length } = prefix as SortValue[];
  return Array.isArray(value) && value.length >= length &&
    compareStart(value, prefix as SortValue[], length) === 0;
}

function compareStart(a: SortValue[], b: SortValue[], length: number): number {
  for (let i = 0; i < length; i++) {
    const order = compare(a[i], b[i]);
    if (order !== 0) return order;
  }
  return 0;
}
