import { isDeepStrictEqual } from "node:util";
import { toJson } from "../../base/json.ts";
import { isPlainObject, kindOf } from "../../base/kind.ts";
import type { Table } from "../../table/table.ts";
import { isTable } from "../../table/version.ts";

/** How two versions differ. The counts are of all differences, also those past the limit. */
export interface Diff {
  /** How many paths only the later version has. */
  added: number;
  /** How many paths have a different value in each version. */
  changed: number;
  /** How many paths only the earlier version has. */
  removed: number;
  /**
   * `path` has keys and indexes; for a table, only the row's key. An index is that in the later
   * version, unless the item was removed. What was added has no `before`, and what was removed no `after`.
   */
  entries: { path: unknown[]; before?: unknown; after?: unknown }[];
}

const ABSENT = Symbol();

type Note = (path: unknown[], before: unknown, after: unknown) => void;

/** Which entries to list. With an offset, `limit` is for each kind of change, so that none hides another. */
export interface Selection {
  readonly limit: number;
  readonly offsetOfEachKind?: number;
}

export function kindOfChange(entry: Diff["entries"][number]): "added" | "changed" | "removed" {
  return !("before" in entry) ? "added" : !("after" in entry) ? "removed" : "changed";
}

function collect(
  { limit, offsetOfEachKind: offset }: Selection,
  compare: (note: Note) => void,
): Diff {
  const diff: Diff = { added: 0, changed: 0, removed: 0, entries: [] };
  compare((path, before, after) => {
    const nth = diff[before === ABSENT ? "added" : after === ABSENT ? "removed" : "changed"]++;
    const position = offset === undefined ? diff.entries.length : nth - offset;
    if (position < 0 || position >= limit) return;
    diff.entries.push({
      path,
      ...before !== ABSENT && { before },
      ...after !== ABSENT && { after },
    });
  });
  return diff;
}

/** Takes two tables, or two objects of tables. Then a path begins with the table's name. */
export function diffTables(before: unknown, after: unknown, selection: Selection): Diff {
  if (isTable(after)) {
    return collect(selection, (note) => compareTables([], before as Table<unknown>, after, note));
  }
  const [old, now] = [before, after].map((tables) =>
    new Map(Object.entries(tables as Record<string, Table<unknown>>))
  );
  return collect(selection, (note) => {
    for (const name of new Set([...now.keys(), ...old.keys()])) {
      compareTables([name], old.get(name), now.get(name), note);
    }
  });
}

function compareTables(
  path: unknown[],
  before: Table<unknown> | undefined,
  after: Table<unknown> | undefined,
  note: Note,
): void {
  const { added, changed, removed } = after?.diff(before) ??
    { added: [], changed: [], removed: before!.keys() };
  for (const key of changed) note([...path, key], before!.get(key), after!.get(key));
  for (const key of added) note([...path, key], ABSENT, after!.get(key));
  for (const key of removed) note([...path, key], before!.get(key), ABSENT);
}

export function diffValues(before: unknown, after: unknown, selection: Selection): Diff {
  return collect(selection, (note) => compare([], before, after, note));
}

function compare(path: unknown[], before: unknown, after: unknown, note: Note): void {
  if (isDeepStrictEqual(before, after)) return;
  const kind = containerOf(before);
  if (!kind || kind !== containerOf(after)) return note(path, before, after);
  if (kind === "Array") return compareItems(path, before as unknown[], after as unknown[], note);
  if (kind === "Set") {
    return compareMembers(path, before as Set<unknown>, after as Set<unknown>, note);
  }
  const [old, now] = [before, after].map((value) =>
    new Map([...kind === "Map" ? value as Map<unknown, unknown> : Object.entries(value as object)]
      .map((pair) => [typeof pair[0] === "object" ? `\0${toJson(pair[0])}` : pair[0], pair]))
  );
  for (const [id, [key, value]] of now) {
    compare([...path, key], old.has(id) ? old.get(id)![1] : ABSENT, value, note);
  }
  for (const [id, [key, value]] of old) if (!now.has(id)) note([...path, key], value, ABSENT);
}

function containerOf(value: unknown): string | undefined {
  if (typeof value !== "object" || value === null) return undefined;
  return isPlainObject(value)
    ? "Object"
    : ["Array", "Set", "Map"].find((kind) => kind === kindOf(value));
}

function compareMembers(
  path: unknown[],
  before: Set<unknown>,
  after: Set<unknown>,
  note: Note,
): void {
  const idOf = (member: unknown): unknown =>
    typeof member === "object" ? `\0${toJson(member)}` : member;
  const [old, now] = [before, after].map((set) => new Set([...set].map(idOf)));
  [...after].forEach((member, i) => old.has(idOf(member)) || note([...path, i], ABSENT, member));
  [...before].forEach((member, i) => now.has(idOf(member)) || note([...path, i], member, ABSENT));
}

/** An index in the earlier array and one in the later. An item with no partner has only one. */
type Pair = [before: number | undefined, after: number | undefined];

function compareItems(path: unknown[], before: unknown[], after: unknown[], note: Note): void {
  let [endBefore, endAfter] = [before.length, after.length];
  while (
    endBefore > 0 && endAfter > 0 && isDeepStrictEqual(before[endBefore - 1], after[endAfter - 1])
  ) {
    endBefore--, endAfter--;
  }
  const [old, now] = [before.slice(0, endBefore), after.slice(0, endAfter)].map((items) =>
    Array.from(items, (item) => toJson(item))
  );
  const inPlace = Array.from(
    { length: Math.max(endBefore, endAfter) },
    (_, i): Pair => [i < endBefore ? i : undefined, i < endAfter ? i : undefined],
  );
  const aligned = align(old, now);
  const cost = (pairs: Pair[]): number =>
    pairs.filter(([i, j]) => i === undefined || j === undefined || old[i] !== now[j]).length;
  // When every number was multiplied, one that matches another by chance is no item that moved.
  for (const [i, j] of cost(inPlace) <= cost(aligned) ? inPlace : aligned) {
    compare(
      [...path, j ?? i],
      i === undefined ? ABSENT : before[i],
      j === undefined ? ABSENT : after[j],
      note,
    );
  }
}

/**
 * Lines up equal items, in linear time. The usual shortest-edit algorithms are quadratic when
 * every item has changed, which is just what an incident looks like.
 */
function align(old: string[], now: string[]): Pair[] {
  const pairs: Pair[] = [];
  const [findInOld, findInNow] = [old, now].map(finderOf);
  for (let i = 0, j = 0; i < old.length || j < now.length;) {
    // How many items would have to be removed, or else added, to get to a match.
    const removals = j < now.length ? findInOld(now[j], i) - i : 0;
    const additions = i < old.length ? findInNow(old[i], j) - j : 0;
    const isPair = i < old.length && j < now.length &&
      (removals === additions || (old[i + 1] === now[j + 1] && old.length - i === now.length - j));
    if (isPair) pairs.push([i++, j++]);
    else if (j === now.length || (i < old.length && removals < additions)) {
      pairs.push([i++, undefined]);
    } else pairs.push([undefined, j++]);
  }
  return pairs;
}

/** Gives the next index of a text, or `Infinity`. `from` must never go back. */
function finderOf(texts: string[]): (text: string, from: number) => number {
  const places = new Map<string, number[]>();
  for (let i = texts.length - 1; i >= 0; i--) {
    places.get(texts[i])?.push(i) ?? places.set(texts[i], [i]);
  }
  return (text, from) => {
    const ahead = places.get(text) ?? [];
    while (ahead.at(-1)! < from) ahead.pop();
    return ahead.at(-1) ?? Infinity;
  };
}
