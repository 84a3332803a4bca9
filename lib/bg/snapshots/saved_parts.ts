import { concurrently } from "../../base/concurrently.ts";
import { ignore } from "../../base/wait.ts";
import type { Store } from "../../stores/store.ts";
import { PARTS_AT_ONCE, sourceOf } from "../table/download.ts";
import { kindOf } from "../kind.ts";
import type { Segment, SegmentSource } from "../table/manifest.ts";
import type { Parsed, Retired } from "./format.ts";
import { hasCode } from "../../base/errors.ts";

/** How long a segment outlasts the last snapshot that used it. Fewer are kept if they add up. */
const RETIRED_MS = 60_000;
const MAX_RETIRED = 64;
const PROBE_MS = 60_000;

/** The segments of one table's snapshot, each part under a key of its own. */
export class SavedParts {
  readonly #store: Pick<Store, "get" | "set" | "delete">;
  readonly #prefix: string;
  /** Segments that the stored snapshot names, but that turned out not to be whole. */
  readonly #broken = new Set<string>();
  /** The segments of the last snapshot that this process saved. */
  #known = new Set<string>();
  #probedAt = -Infinity;
  #probes = 0;

  constructor(store: Pick<Store, "get" | "set" | "delete">, prefix: string) {
    this.#store = store;
    this.#prefix = prefix;
  }

  source(onBroken: () => void): SegmentSource {
    const read = sourceOf(async (segment, index) =>
      (await this.#store.get(this.#key(segment, index)))?.value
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

  /** Writes the segments that `stored` lacks, has `commit` write the snapshot, and deletes old segments. */
  async save(
    wanted: Segment[],
    source: SegmentSource,
    stored: Parsed | undefined,
    now: number,
    commit: (retired: Retired[]) => Promise<void>,
  ): Promise<void> {
    const used = usedBy(stored);
    await this.#probe(wanted.filter(({ id }) => used.some((each) => each.id === id)), now);
    const mended = [...this.#broken];
    for (const segment of wanted.toReversed()) {
      if (used.some(({ id }) => id === segment.id) && !mended.includes(segment.id)) continue;
      const parts = await source(segment);
      await concurrently(
        parts.length,
        PARTS_AT_ONCE,
        (i) => this.#store.set(this.#key(segment, i), parts[i]),
      );
    }
    const unused = [
      ...used.map(({ id, parts, bytes }) => ({ id, parts, bytes, at: now })),
      ...stored?.retired ?? [],
    ]
      .filter(({ id }) => !wanted.some((segment) => segment.id === id));
    let room = 2 * Math.max(...wanted.map(({ bytes }) => bytes));
    const retired = unused.filter(({ at, bytes }, i) =>
      at === now || ((room -= bytes) >= 0 && i < MAX_RETIRED && now - at < RETIRED_MS)
    );
    await commit(retired);
    this.#known = new Set(wanted.map(({ id }) => id));
    for (const id of mended) this.#broken.delete(id);
    await this.#delete(unused.filter((each) => !retired.includes(each))).catch(ignore);
  }

  remove(stored: Parsed | undefined): Promise<void> {
    return this.#delete([...usedBy(stored), ...stored?.retired ?? []]);
  }

  /**
   * A store may lose parts, for example by age. A segment that is new to this process is read
   * whole, and after that one part of it now and then.
   */
  async #probe(segments: Segment[], now: number): Promise<void> {
    const due = Math.abs(now - this.#probedAt) >= PROBE_MS;
    if (due) [this.#probedAt, this.#probes] = [now, this.#probes + 1];
    for (const segment of segments) {
      const known = this.#known.has(segment.id);
      const count = known ? Math.min(Number(due), segment.parts) : segment.parts;
      await concurrently(count, PARTS_AT_ONCE, async (i) => {
        const key = this.#key(segment, (this.#probes + i) % segment.parts);
        if (!await this.#store.get(key)) this.#broken.add(segment.id);
      });
    }
  }

  async #delete(segments: Pick<Segment, "id" | "parts">[]): Promise<void> {
    for (const segment of segments) {
      await concurrently(
        segment.parts,
        PARTS_AT_ONCE,
        (i) => this.#store.delete(this.#key(segment, i)),
      );
    }
  }

  #key({ id }: Pick<Segment, "id">, index: number): string {
    return `${this.#prefix}:${id}.${index}`;
  }
}

function usedBy(stored: Parsed | undefined): Segment[] {
  return stored ? kindOf(stored.entry).segmentsIn(stored.bytes).segments : [];
}
