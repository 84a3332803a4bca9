// A small change must not wait for a large merge, so that is done in the background:
// 1. A write finds it due, and only names it in its manifest, as `merging`.
// 2. After the commit, that process merges the segments, and uploads the result and then a note.
// 3. The next write, in any process, finds the note, and puts the result into its manifest.
// Each manifest passes `merging` on to the next. So a merge is never applied to another line of
// versions, such as the one that follows a restored dump.
import { bytesOf, textOf } from "../../../../base/bytes.ts";
import { hasCode } from "../../../../base/errors.ts";
import { backoff, ignore } from "../../../../base/wait.ts";
import { backendSource } from "../../../backend_feed.ts";
import type { DatasetContext } from "../../../context.ts";
import type { StoredValue } from "../../../record/record.ts";
import {
  type Manifest,
  type Merge,
  parseManifest,
  type Segment,
  type SegmentParts,
} from "../../../table/manifest.ts";
import { latestRows } from "../../../table/parts.ts";
import type { SegmentStore } from "../content.ts";
import {
  dueMerge,
  segmentsIn,
  segmentsOfMerge,
  sizeOf,
  withMerged,
  withoutOldDeltas,
} from "./compaction.ts";
import { newSegmentId, SegmentWriter, type WrittenSegment } from "./segment_writer.ts";

/** A write does a merge itself up to this size, or to a few times the size of its own change. */
const INLINE_BYTES = 256 * 1024;
const INLINE_PER_CHANGED_BYTE = 4;
/** Another process's merge is given up after this long, and a further millisecond for each kB. */
const MIN_PATIENCE_MS = 15_000;

/** A merge of this process. */
interface Own {
  readonly id: string;
  readonly controller: AbortController;
  running?: Promise<void>;
  result?: WrittenSegment;
  hasFailed?: true;
}

export interface Compacted {
  readonly manifest: Manifest;
  /** Segments that are in the backend already, and those that this write has to upload. */
  readonly adopted: SegmentParts;
  readonly written: SegmentParts;
}

/** Keeps the chain of one table short and small. */
export class Compactor {
  readonly #context: DatasetContext;
  readonly #store: SegmentStore;
  #own: Own | undefined;
  #retry = { failures: 0, at: -Infinity };

  constructor(context: DatasetContext, store: SegmentStore) {
    this.#context = context;
    this.#store = store;
  }

  /** Compacts the manifest of a new version, whose last delta is the change. */
  async compact(
    manifest: Manifest,
    parts: SegmentParts,
    { stamp, signal }: { stamp: number; signal: AbortSignal },
  ): Promise<Compacted> {
    const [adopted, written] = [new Map(), new Map()];
    const changedBytes = manifest.deltas.at(-1)?.bytes ?? 0;
    const isCheap = (of: Manifest, range: Pick<Merge, "since" | "until">): boolean =>
      sizeOf(segmentsIn(of, range)) <=
        Math.max(INLINE_BYTES, INLINE_PER_CHANGED_BYTE * changedBytes);

    // A change so large that it can afford a new base has no use for a merge that is under way.
    const alone = { ...manifest, merging: undefined };
    const base = dueMerge(alone);
    const state = manifest.merging && !(base?.since === 0 && isCheap(alone, base))
      ? await this.#stateOf(manifest.merging, manifest, stamp)
      : "given up";
    if (state !== "running") manifest = alone;
    if (typeof state === "object") {
      manifest = withMerged(manifest, state.segment);
      adopted.set(state.segment.id, state.parts);
    }

    const range = dueMerge(manifest);
    const merge = range && { ...range, id: newSegmentId(stamp), stamp };
    if (merge && isCheap(manifest, merge)) {
      const merged = await this.#merge(merge, manifest, new Map([...parts, ...adopted]), signal);
      manifest = withMerged(manifest, merged.segment);
      written.set(merge.id, merged.parts);
    } else if (merge && !manifest.merging && this.#context.clock.monotonic() >= this.#retry.at) {
      manifest = { ...manifest, merging: merge };
      this.#own?.controller.abort();
      this.#own = { id: merge.id, controller: new AbortController() };
    }
    return { manifest: withoutOldDeltas(manifest), adopted, written };
  }

  /** Does the merge that a committed version names, if this process planned it and has not begun. */
  async run({ bytes, segments }: StoredValue): Promise<void> {
    const own = this.#own;
    if (!own) return;
    const { manifest } = parseManifest(bytes);
    if (manifest.merging?.id !== own.id) return this.stop();
    if (!own.running) await (own.running = this.#mergeAndUpload(own, manifest, segments));
  }

  /** Settles when no merge is running. */
  async idle(): Promise<void> {
    await this.#own?.running?.catch(ignore);
  }

  stop(): void {
    this.#own?.controller.abort();
    this.#own = undefined;
  }

  async #mergeAndUpload(own: Own, manifest: Manifest, parts: SegmentParts): Promise<void> {
    const { signal } = own.controller;
    const [id, noteId] = segmentsOfMerge(manifest.merging) as string[];
    try {
      const result = await this.#merge(manifest.merging!, manifest, parts, signal);
      await this.#store.upload(new Map([[id, result.parts]]), signal);
      await this.#store.upload(
        new Map([[noteId, [bytesOf(JSON.stringify(result.segment))]]]),
        signal,
      );
      own.result = result;
      this.#retry.failures = 0;
    } catch (error) {
      if (signal.aborted) return;
      own.hasFailed = true;
      this.#retry.at = this.#context.clock.monotonic() +
        backoff(++this.#retry.failures, 1000, 60_000);
      throw error;
    }
  }

  async #stateOf(
    merge: Merge,
    manifest: Manifest,
    now: number,
  ): Promise<WrittenSegment | "running" | "given up"> {
    const { backend: { datasets }, id } = this.#context;
    const own = this.#own?.id === merge.id ? this.#own : undefined;
    if (own?.result) {
      // A writer of release 0.2.0 knows nothing of `merging`, and may have collected it.
      const [count] = await datasets.parts.count(id, [merge.id]);
      return count === own.result.parts.length ? own.result : "given up";
    }
    if (own) return own.hasFailed ? "given up" : "running";

    const note = await datasets.parts.get(id, segmentsOfMerge(merge)[1]!, 0);
    const patienceMs = MIN_PATIENCE_MS + sizeOf(segmentsIn(manifest, merge)) / 1000;
    if (!note) return now - merge.stamp < patienceMs ? "running" : "given up";
    try {
      const segment: Segment = {
        ...JSON.parse(textOf(note)),
        id: merge.id,
        since: merge.since,
        until: merge.until,
      };
      return { segment, parts: await backendSource(datasets, id)(segment) };
    } catch (error) {
      if (hasCode(error, "UNAVAILABLE", "CLOSED")) throw error;
      return "given up";
    }
  }

  async #merge(
    merge: Merge,
    manifest: Manifest,
    parts: SegmentParts,
    signal: AbortSignal,
  ): Promise<WrittenSegment> {
    const { serializer } = this.#context;
    const writer = new SegmentWriter(serializer, merge.id);
    for await (const rows of latestRows(serializer, segmentsIn(manifest, merge), parts)) {
      const { body, keys, starts, lengths } = rows;
      signal.throwIfAborted();
      keys.forEach((key, i) => {
        if (lengths[i] >= 0) writer.add(key, body.subarray(starts[i], starts[i] + lengths[i]));
        // A base has nothing before it to remove from.
        else if (merge.since > 0) writer.add(key);
      });
    }
    return await writer.finish(merge.since, merge.until);
  }
}
