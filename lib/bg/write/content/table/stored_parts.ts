import { createHash } from "node:crypto";
import type { PartStore } from "../../../../backend/dataset_store.ts";
import { concurrently } from "../../../../base/concurrently.ts";
import { ignore } from "../../../../base/wait.ts";
import type { DatasetContext } from "../../../context.ts";
import {
  type DatasetRecord,
  entriesOf,
  type Entry,
  type StoredValue,
} from "../../../record/record.ts";
import { servedEntry } from "../../../record/served.ts";
import { PARTS_AT_ONCE } from "../../../table/download.ts";
import { parseManifest, type SegmentParts, segmentsOf } from "../../../table/manifest.ts";
import type { SegmentStore } from "../content.ts";

const checksums = new WeakMap<Uint8Array, string>();

/** A table's segments in the backend, as a writer sees to them: it uploads, repairs and collects them. */
export class StoredParts implements SegmentStore {
  readonly #context: DatasetContext;
  readonly #store: PartStore;
  /** The segments that each kept version uses. */
  readonly #used = new Map<number, readonly string[]>();

  constructor(context: DatasetContext) {
    this.#context = context;
    this.#store = context.backend.datasets.parts;
  }

  async upload(segments: SegmentParts, signal: AbortSignal): Promise<void> {
    await Promise.all(
      [...segments].map(([segment, parts]) =>
        concurrently(parts.length, PARTS_AT_ONCE, (index) => {
          signal.throwIfAborted();
          return this.#store.put(this.#context.id, segment, index, parts[index]);
        })
      ),
    );
  }

  discard(segments: SegmentParts): Promise<void> {
    return this.#store.drop(this.#context.id, [...segments.keys()]).catch(ignore);
  }

  async restore(
    values: readonly Pick<StoredValue, "segments">[],
    thorough = false,
  ): Promise<boolean> {
    const { id } = this.#context;
    const segments = [...new Map(values.flatMap((each) => [...each.segments]))];
    if (segments.length === 0) return false;
    const counts = await this.#store.count(id, segments.map(([segment]) => segment));
    let restored = false;
    for (const [i, [segment, parts]] of segments.entries()) {
      if (counts[i] === parts.length && !thorough) continue;
      await concurrently(parts.length, PARTS_AT_ONCE, async (index) => {
        if (
          counts[i] > 0 &&
          await this.#store.checksum(id, segment, index) === checksumOf(parts[index])
        ) return;
        restored = true;
        await this.#store.put(id, segment, index, parts[index]);
      });
    }
    return restored;
  }

  async collect(record: DatasetRecord, atHand: readonly StoredValue[]): Promise<void> {
    const { latest, run, claim } = record;
    for (const { entry, segments } of atHand) this.#used.set(entry.version, [...segments.keys()]);
    if (!latest && !run?.ended) return;
    const entries = entriesOf(record);
    const used = await Promise.all(entries.map((entry) => this.#usedBy(entry)));
    for (const version of this.#used.keys()) {
      if (!entries.some((entry) => entry.version === version)) this.#used.delete(version);
    }
    // A lost manifest of the latest or the pinned version will be repaired, and then needs its parts.
    const served = [latest?.version, servedEntry(record)?.version];
    if (entries.some(({ version }, i) => !used[i] && served.includes(version))) return;
    const kept = new Set(used.flat());
    // Only the latest claim passes the fence, so what earlier ones uploaded is dead.
    const firstAlive = Math.max((run?.stamp ?? 0) + Number(!!run?.ended), claim?.stamp ?? 0);
    const all = await this.#store.list(this.#context.id);
    await this.#store.drop(
      this.#context.id,
      all.filter((id) => !kept.has(id) && parseInt(id) < firstAlive),
    );
  }

  async #usedBy({ version }: Entry): Promise<readonly string[] | undefined> {
    const { backend, id } = this.#context;
    if (!this.#used.has(version)) {
      const bytes = await backend.datasets.fetch(id, version);
      try {
        const segments = bytes && segmentsOf(parseManifest(bytes).manifest);
        if (segments) this.#used.set(version, segments.map(({ id }) => id));
      } catch {
        // Garbled, and so as good as lost.
      }
    }
    return this.#used.get(version);
  }
}

function checksumOf(part: Uint8Array): string {
  if (!checksums.has(part)) checksums.set(part, createHash("sha1").update(part).digest("hex"));
  return checksums.get(part)!;
}
