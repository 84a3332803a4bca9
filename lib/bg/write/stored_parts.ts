import { createHash } from "node:crypto";
import type { PartStore } from "../../backend/dataset_store.ts";
import { concurrently } from "../../base/concurrently.ts";
import { hasCode } from "../../base/errors.ts";
import { ignore } from "../../base/wait.ts";
import type { DatasetContext } from "../context.ts";
import { type DatasetRecord, entriesOf, type Entry } from "../record/record.ts";
import { backendSource, download, PARTS_AT_ONCE, partsAtHand } from "../table/download.ts";
import { parseManifest, type SegmentParts, segmentsOf } from "../table/manifest.ts";

const checksums = new WeakMap<Uint8Array, string>();

/** A table's segments in the backend, as a writer sees to them: it uploads, repairs and collects them. */
export class StoredParts {
  readonly #context: DatasetContext;
  readonly #store: PartStore;
  /** Those of a publish of ours that is under way, whose announcement must cause no download. */
  #publishing: SegmentParts | undefined;
  /** The segments that each kept version uses. */
  readonly #used = new Map<number, readonly string[]>();

  constructor(context: DatasetContext) {
    this.#context = context;
    this.#store = context.backend.datasets.parts;
  }

  /** The segments of a manifest, if all are in it or among those at hand. */
  assemble(
    version: number,
    bytes: Uint8Array,
    atHand: (SegmentParts | undefined)[],
  ): SegmentParts | undefined {
    const { manifest, inline } = parseManifest(bytes);
    const ids = segmentsOf(manifest).map(({ id }) => id);
    this.#used.set(version, ids);
    const found = ids.map((id) =>
      [id, partsAtHand(id, [...atHand, this.#publishing, inline])!] as const
    );
    return found.every(([, parts]) => parts) ? new Map(found) : undefined;
  }

  download(bytes: Uint8Array, atHand: (SegmentParts | undefined)[]): Promise<SegmentParts> {
    const { backend, id } = this.#context;
    const { manifest, inline } = parseManifest(bytes);
    return download(segmentsOf(manifest), backendSource(backend.datasets, id), ...atHand, inline);
  }

  /** Uploads the segments that `stored` lacks, and then calls `commit`, which checks that all are there. */
  async publish<T>(
    segments: SegmentParts,
    stored: SegmentParts | undefined,
    signal: AbortSignal,
    commit: () => Promise<T>,
  ): Promise<T> {
    const fresh = [...segments].filter(([id]) => !stored?.has(id));
    const isRetry = this.#publishing === segments;
    let mayHaveLanded = isRetry;
    this.#publishing = segments;
    try {
      await Promise.all(fresh.map(([id, parts]) => this.#upload(id, parts, signal)));
      mayHaveLanded = true;
      const result = await commit().catch(async (error) => {
        if (!hasCode(error, "DAMAGED")) throw error;
        await this.restore([segments]);
        return await commit();
      });
      this.#publishing = undefined;
      return result;
    } catch (error) {
      if (!mayHaveLanded || (hasCode(error, "LEASE_LOST") && !isRetry)) {
        this.#publishing = undefined;
        await this.#store.drop(this.#context.id, fresh.map(([id]) => id)).catch(ignore);
      }
      throw error;
    }
  }

  /**
   * Puts back the parts that the backend has lost, and resolves to whether there were any. With
   * `thorough`, it also has each part hashed there, to find those that are garbled.
   */
  async restore(held: (SegmentParts | undefined)[], { thorough = false } = {}): Promise<boolean> {
    const { id } = this.#context;
    const segments = [...new Map(held.flatMap((each) => [...each ?? []]))];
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

  /** Deletes the segments that no kept version uses, and that no load can still publish. */
  async collect(record: DatasetRecord): Promise<void> {
    const { latest, pin, run, claim } = record;
    if (!latest && !run?.ended) return;
    const entries = entriesOf(record);
    const used = await Promise.all(entries.map((entry) => this.#usedBy(entry)));
    for (const version of this.#used.keys()) {
      if (!entries.some((entry) => entry.version === version)) this.#used.delete(version);
    }
    // A lost manifest of the latest or the pinned version will be repaired, and then needs its parts.
    const served = [latest?.version, pin?.entry?.version];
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
        if (bytes) this.assemble(version, bytes, []);
      } catch {
        // Garbled, and so as good as lost.
      }
    }
    return this.#used.get(version);
  }

  async #upload(segment: string, parts: readonly Uint8Array[], signal: AbortSignal): Promise<void> {
    await concurrently(parts.length, PARTS_AT_ONCE, (index) => {
      signal.throwIfAborted();
      return this.#store.put(this.#context.id, segment, index, parts[index]);
    });
  }
}

function checksumOf(part: Uint8Array): string {
  if (!checksums.has(part)) checksums.set(part, createHash("sha1").update(part).digest("hex"));
  return checksums.get(part)!;
}
