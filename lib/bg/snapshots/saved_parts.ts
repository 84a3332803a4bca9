import { concurrently } from "../../base/concurrently.ts";
import { hasCode } from "../../base/errors.ts";
import { kindOf } from "../kind.ts";
import { download, sourceOf } from "../table/download.ts";
import type { Segment, SegmentSource } from "../table/manifest.ts";
import type { Parsed, Retired } from "./format.ts";
import { Journal } from "./journal.ts";
import type { TimedStore } from "./timed_store.ts";

/** How long a segment outlasts the last snapshot that used it. Fewer are kept if they add up. */
const RETIRED_MS = 60_000;
const MAX_RETIRED = 32;
/** A slow store's time is mostly waiting, and a busy table has dozens of small parts in each save. */
const CALLS_AT_ONCE = 16;

type Named = Pick<Segment, "id" | "parts">;

/** What a save knows of the store before it picks the version to write. */
export interface Inventory {
  /** The segments that the stored snapshot names. */
  readonly used: readonly Segment[];
  /** All others that may be there. */
  readonly loose: readonly Retired[];
}

/** The segments of one table's snapshot, each part under a key of its own. */
export class SavedParts {
  readonly #store: TimedStore;
  readonly #prefix: string;
  readonly #journal: Journal;
  /** Segments that the stored snapshot names, but that turned out not to be whole. */
  readonly #broken = new Set<string>();
  /** Segments that this process has written, or has found to be whole. */
  #whole = new Set<string>();
  /** The keys written by saves that then failed. The next save goes on from there. */
  readonly #written = new Set<string>();
  #hasFailed = false;

  constructor(store: TimedStore, root: string, id: string) {
    this.#store = store;
    this.#prefix = `${root}:snapshot-part:${id}:`;
    this.#journal = new Journal(store, `${root}:snapshot-journal:${id}`);
  }

  source(onBroken: () => void): SegmentSource {
    const read = sourceOf(async (segment, index) =>
      (await this.#store.get(this.#keyOf(segment, index)))?.value
    );
    return (segment) =>
      read(segment).catch((error) => {
        if (hasCode(error, "NOT_FOUND", "DAMAGED")) {
          this.#broken.add(segment.id);
          onBroken();
        }
        throw error;
      });
  }

  /** A store may lose parts, for example by age, so segments that are new to this process are checked. */
  async inventory(reading: Promise<Parsed | undefined>): Promise<Inventory> {
    const [stored, listed] = await Promise.all([reading, this.#journal.read()]);
    const used = usedBy(stored);
    await this.#check(used.filter(({ id }) => !this.#whole.has(id)));
    const oldestFirst = [...listed, ...stored?.retired ?? []].sort((a, b) => a.at - b.at);
    const loose = new Map(oldestFirst.map((each) => [each.id, each]));
    for (const { id } of used) loose.delete(id);
    return { used, loose: [...loose.values()].reverse() };
  }

  /** Checks every part that the snapshot names. */
  async isWhole(stored: Parsed): Promise<boolean> {
    const used = usedBy(stored);
    await this.#check(used);
    return !used.some(({ id }) => this.#broken.has(id));
  }

  /** Writes the segments that the store lacks, and then has `commit` write the snapshot. */
  async save(
    wanted: readonly Segment[],
    source: SegmentSource,
    { used, loose }: Inventory,
    now: number,
    commit: (retired: Retired[]) => Promise<void>,
  ): Promise<void> {
    const isWanted = ({ id }: Pick<Segment, "id">): boolean =>
      wanted.some((each) => each.id === id);
    const missing = wanted.filter(({ id }) =>
      this.#broken.has(id) || !used.some((each) => each.id === id)
    );
    // All of it first, since Redis does not keep a replaced segment for as long as a slow store can take.
    const parts = await download(missing, source);

    // Deleting comes before writing, and after a failure spares nothing, in case the disk is full.
    const unwanted = loose.filter((each) => !isWanted(each));
    const kept = stillNeeded(unwanted, wanted, now, this.#hasFailed);
    this.#hasFailed = true;
    await this.#delete(unwanted.filter((each) => !kept.includes(each)));
    const dated = ({ id, parts, bytes }: Segment): Retired => ({ id, parts, bytes, at: now });
    const retired = [...used.filter((each) => !isWanted(each)).map(dated), ...kept];
    await this.#journal.write([...wanted.map(dated), ...retired]);

    const writes = missing.flatMap((segment) =>
      this.#keysOf(segment).map((key, i) => ({ key, part: parts.get(segment.id)![i] }))
    ).filter(({ key }) => !this.#written.has(key));
    await concurrently(writes.length, CALLS_AT_ONCE, async (i) => {
      await this.#store.set(writes[i].key, writes[i].part);
      this.#written.add(writes[i].key);
    });
    await commit(retired);

    // Parts from an earlier try may have been deleted since, so those are checked at the next save.
    const wasResumed = writes.length < missing.reduce((sum, { parts }) => sum + parts, 0);
    this.#whole = new Set(wasResumed ? [] : wanted.map(({ id }) => id));
    for (const { id } of missing) this.#broken.delete(id);
    for (const id of this.#broken) if (!isWanted({ id })) this.#broken.delete(id);
    this.#written.clear();
    this.#hasFailed = false;
  }

  /** Deletes the segments whose time is up, for a table that has come to rest. */
  async tidy({ used, loose }: Inventory, now: number): Promise<void> {
    const expired = loose.filter(({ at }) => now - at >= RETIRED_MS);
    if (expired.length === 0) return;
    await this.#delete(expired);
    const inUse = used.map(({ id, parts, bytes }) => ({ id, parts, bytes, at: now }));
    await this.#journal.write([...inUse, ...loose.filter((each) => !expired.includes(each))]);
  }

  async remove(stored: Parsed | undefined): Promise<void> {
    const all = [...usedBy(stored), ...stored?.retired ?? [], ...await this.#journal.read()];
    if (all.length === 0) return;
    await this.#delete(all);
    // Release 0.2.0 kept no journal, and may have left parts that nothing lists.
    await this.#store.clear(this.#prefix);
    await this.#journal.remove();
  }

  async #check(segments: readonly Segment[]): Promise<void> {
    const parts = segments.flatMap((segment) =>
      this.#keysOf(segment).map((key) => ({ key, id: segment.id }))
    );
    await concurrently(parts.length, CALLS_AT_ONCE, async (i) => {
      if (!await this.#store.has(parts[i].key)) this.#broken.add(parts[i].id);
    });
    for (const { id } of segments) this.#whole.add(id);
  }

  async #delete(segments: readonly Named[]): Promise<void> {
    const keys = segments.flatMap((segment) => this.#keysOf(segment));
    for (const key of keys) this.#written.delete(key);
    await concurrently(keys.length, CALLS_AT_ONCE, (i) => this.#store.delete(keys[i]));
  }

  #keysOf(segment: Named): string[] {
    return Array.from({ length: segment.parts }, (_, index) => this.#keyOf(segment, index));
  }

  #keyOf({ id }: Named, index: number): string {
    return `${this.#prefix}${id}.${index}`;
  }
}

/** Of the segments that no snapshot names, newest first, those that another process may still be using. */
function stillNeeded(
  loose: readonly Retired[],
  wanted: readonly Segment[],
  now: number,
  isShortOfRoom: boolean,
): Retired[] {
  const newest = Math.max(...wanted.map(({ id }) => parseInt(id)));
  let room = isShortOfRoom ? 0 : 2 * wanted.reduce((sum, { bytes }) => sum + bytes, 0);
  let places = isShortOfRoom ? 0 : MAX_RETIRED;
  return loose.filter(({ id, parts, bytes, at }) => {
    if (now - at >= RETIRED_MS) return false;
    // Another process is saving a later version than ours.
    if (parseInt(id) > newest) return true;
    // A reader is loading an earlier one. A large segment takes it longest, and so needs no place.
    return (room -= bytes) >= 0 && (parts > 1 || places-- > 0);
  });
}

function usedBy(stored: Parsed | undefined): Segment[] {
  return stored ? kindOf(stored.entry).segmentsIn(stored.bytes).segments : [];
}
