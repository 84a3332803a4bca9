// Which keys differ between two versions of a table.
import { isSurelyEqual } from "../base/platform.ts";
import { endOf, hashAt, isLive, keyAt, rowAt, slotOf, startOf, type TableData } from "./data.ts";
import { PAGE_BITS, PAGE_MASK, type Pages, valueAt } from "./pages.ts";
import type { TableDiff, TableKey } from "./table.ts";

export function diffOf(next: TableData, previous: TableData): TableDiff {
  const diff: TableDiff = { added: [], changed: [], removed: [] };
  const compare = (key: TableKey, now?: number, before?: number): void => {
    if (now === undefined) return void diff.removed.push(key);
    if (before === undefined) return void diff.added.push(key);
    const isSame = next.codec === previous.codec
      ? hashAt(next, now) === hashAt(previous, before)
      : isSurelyEqual(rowAt(next, now), rowAt(previous, before));
    if (!isSame) diff.changed.push(key);
  };
  if (next.slots === previous.slots) diffByPage(next, previous, compare);
  else diffByKey(next, previous, compare);
  return diff;
}

/** Takes a key's slots in the later and the earlier version. At least one has it. */
type Compare = (key: TableKey, now?: number, before?: number) => void;

/** For versions that were made from one another. It looks only into the pages that they do not share. */
function diffByPage(next: TableData, previous: TableData, compare: Compare): void {
  const look = (key: TableKey): void => compare(key, slotOf(next, key), slotOf(previous, key));
  forEachDifference(next.rows, previous.rows, undefined, (slot) => look(next.slots.keys[slot]));
  forEachDifference(next.hidden, previous.hidden, 0, (place) => {
    const key = next.base!.keyAt(place);
    const slot = next.slots.byKey.get(key);
    // A packed row that was replaced, and not removed, has been found above.
    if (valueAt(next.rows, slot) === valueAt(previous.rows, slot)) look(key);
  });
}

/** `none` is what a page holds before it is first written to. */
function forEachDifference<T>(
  a: Pages<T>,
  b: Pages<T>,
  none: T,
  visit: (index: number) => void,
): void {
  for (let page = 0; page < Math.max(a.length, b.length); page++) {
    const [one, other] = [a[page], b[page]];
    if (one === other) continue;
    for (let i = 0; i <= PAGE_MASK; i++) {
      if ((one ? one[i] : none) !== (other ? other[i] : none)) visit((page << PAGE_BITS) + i);
    }
  }
}

function diffByKey(next: TableData, previous: TableData, compare: Compare): void {
  for (let slot = startOf(next), end = endOf(next); slot < end; slot++) {
    if (!isLive(next, slot)) continue;
    const key = keyAt(next, slot);
    compare(key, slot, slotOf(previous, key));
  }
  for (let slot = startOf(previous), end = endOf(previous); slot < end; slot++) {
    if (!isLive(previous, slot)) continue;
    const key = keyAt(previous, slot);
    if (slotOf(next, key) === undefined) compare(key, undefined, slot);
  }
}
