import { Alarm } from "../../../../base/clock.ts";
import { coalesce, ignore } from "../../../../base/wait.ts";
import type { DatasetContext } from "../../../context.ts";
import {
  type DatasetRecord,
  entriesOf,
  type Entry,
  parseRecord,
  type StoredValue,
} from "../../../record/record.ts";
import { servedEntry } from "../../../record/served.ts";
import { parseManifest, segmentsOf } from "../../../table/manifest.ts";
import { segmentsOfMerge } from "./compaction.ts";

/** A busy table is collected once in this time, or in this many writes. */
const INTERVAL = { ms: 250, writes: 32 };
/** Retired segments may take this much room, or four times that of the table if that is more. */
const MIN_RETIRED_BYTES = 32 * 1024 * 1024;
/** Of small retired segments, only this many are kept. At 200 changes a second, that is for one second. */
const SMALL = { count: 256, bytes: 64 * 1024 };

/** Retires the segments that no kept version uses, and that no write can still commit. */
export class Collector {
  readonly #context: DatasetContext;
  readonly #later: Alarm;
  /** The segments that each kept version uses. */
  readonly #used = new Map<number, readonly string[]>();
  #record: DatasetRecord = {};
  #ranAt = -Infinity;
  #writesSince = 0;

  constructor(context: DatasetContext) {
    this.#context = context;
    this.#later = new Alarm(context.clock);
  }

  /** Runs now, or shortly if it has just run. `atHand` saves downloading those manifests. */
  async collect(record: DatasetRecord, atHand: readonly StoredValue[]): Promise<void> {
    this.#record = record;
    for (const { entry: { version }, bytes } of atHand) {
      if (!this.#used.has(version)) this.#used.set(version, usedBy(bytes));
    }
    const { backend, clock } = this.#context;
    const waitMs = this.#ranAt + INTERVAL.ms - clock.monotonic();
    // Embedded, a run costs no round trip.
    const isDue = waitMs <= 0 || ++this.#writesSince >= INTERVAL.writes ||
      backend.isEmbedded;
    if (isDue) return await this.#run();
    this.#later.set(waitMs, () => this.#run().catch(ignore));
  }

  /** Deletes the retired segments at once, for a Redis that is out of memory. */
  makeRoom(): Promise<void> {
    return this.#retire(0);
  }

  readonly #run = coalesce(() => {
    this.#later.clear();
    this.#writesSince = 0;
    this.#ranAt = this.#context.clock.monotonic();
    return this.#retire(Math.max(MIN_RETIRED_BYTES, 4 * (this.#record.latest?.table?.bytes ?? 0)));
  });

  async #retire(roomBytes: number): Promise<void> {
    const { backend: { datasets: { parts } }, id } = this.#context;
    const unused = (await this.#unused(this.#record)).sort((a, b) => parseInt(b) - parseInt(a));
    const sizes = await parts.retire(id, unused);
    // Newest first, so it is the oldest that find no room.
    let places = SMALL.count;
    const fits = (bytes: number): boolean =>
      (bytes > SMALL.bytes || places-- > 0) && (roomBytes -= bytes) >= 0;
    await parts.drop(id, unused.filter((_, i) => sizes[i] > 0 && !fits(sizes[i])));
  }

  async #unused(record: DatasetRecord): Promise<string[]> {
    const { backend, id } = this.#context;
    const { latest, run, claim } = record;
    if (!latest && !run?.ended) return [];
    const entries = entriesOf(record);
    const used = await Promise.all(entries.map((entry) => this.#usedBy(entry)));
    for (const version of this.#used.keys()) {
      if (!entries.some((entry) => entry.version === version)) this.#used.delete(version);
    }
    // A lost manifest of the latest or the pinned version will be repaired, and then needs its parts.
    const served = [latest?.version, servedEntry(record)?.version];
    if (entries.some(({ version }, i) => !used[i] && served.includes(version))) return [];
    const kept = new Set(used.flat());
    // Only the latest claim passes the fence, so what earlier ones uploaded is dead.
    const firstAlive = Math.max((run?.stamp ?? 0) + Number(!!run?.ended), claim?.stamp ?? 0);
    const [all, current] = await Promise.all([
      backend.datasets.parts.list(id),
      backend.datasets.read(id),
    ]);
    // 1. Redis goes back to a dump, and we read the dump's record.
    // 2. Another process puts back a later version, and then its segments.
    // 3. Those are in our list but not in our record. So the record is read again, after the list.
    if (parseRecord(current).restored?.stamp !== record.restored?.stamp) return [];
    return all.filter((segment) => !kept.has(segment) && parseInt(segment) < firstAlive);
  }

  async #usedBy({ version }: Entry): Promise<readonly string[] | undefined> {
    const { backend, id } = this.#context;
    if (!this.#used.has(version)) {
      const bytes = await backend.datasets.fetch(id, version);
      try {
        if (bytes) this.#used.set(version, usedBy(bytes));
      } catch {
        // Garbled, and so as good as lost.
      }
    }
    return this.#used.get(version);
  }
}

function usedBy(bytes: Uint8Array): string[] {
  const { manifest } = parseManifest(bytes);
  return [...segmentsOf(manifest).map(({ id }) => id), ...segmentsOfMerge(manifest.merging)];
}
