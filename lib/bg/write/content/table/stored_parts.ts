import { createHash } from "node:crypto";
import type { PartStore } from "../../../../backend/dataset_store.ts";
import { isOutOfMemory } from "../../../../backend/refusal.ts";
import { concurrently } from "../../../../base/concurrently.ts";
import { ignore } from "../../../../base/wait.ts";
import type { DatasetContext } from "../../../context.ts";
import type { DatasetRecord, StoredValue } from "../../../record/record.ts";
import { PARTS_AT_ONCE } from "../../../table/download.ts";
import type { SegmentParts } from "../../../table/manifest.ts";
import type { SegmentStore } from "../content.ts";
import { Collector } from "./collector.ts";

const checksums = new WeakMap<Uint8Array, string>();

/** A table's segments in the backend, as a writer sees to them: it uploads, repairs and collects them. */
export class StoredParts implements SegmentStore {
  readonly #context: DatasetContext;
  readonly #store: PartStore;
  readonly #collector: Collector;

  constructor(context: DatasetContext) {
    this.#context = context;
    this.#collector = new Collector(context);
    this.#store = context.backend.datasets.parts;
  }

  async upload(segments: SegmentParts, signal: AbortSignal): Promise<void> {
    try {
      await Promise.all(
        [...segments].map(([segment, parts]) =>
          concurrently(parts.length, PARTS_AT_ONCE, (index) => {
            signal.throwIfAborted();
            return this.#store.put(this.#context.id, segment, index, parts[index]);
          })
        ),
      );
    } catch (error) {
      await this.discard(segments);
      if (isOutOfMemory(error)) await this.#collector.makeRoom().catch(ignore);
      throw error;
    }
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

  collect(record: DatasetRecord, atHand: readonly StoredValue[]): Promise<void> {
    return this.#collector.collect(record, atHand);
  }
}

function checksumOf(part: Uint8Array): string {
  if (!checksums.has(part)) checksums.set(part, createHash("sha1").update(part).digest("hex"));
  return checksums.get(part)!;
}
