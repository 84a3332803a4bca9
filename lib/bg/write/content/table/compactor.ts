// A small change must not wait for a large merge, so that is done in the background:
// 1. A write finds it due, and only names it in its manifest, as `merging`.
// 2. After the commit, that process merges the segments, and uploads the result and then a note.
// 3. The next write, in any process, finds the note, and puts the result into its manifest.
// Each manifest passes `merging` on to the next. So a merge is never applied to another line of
// versions, such as the one that follows a restored dump.
import { bytesOf, textOf } from "../../../../base/bytes.ts";
import { backoff, ignore } from "../../../../base/wait.ts";
import type { DatasetContext } from "../../../context.ts";
import type { StoredValue } from "../../../record/record.ts";
import {
  type Manifest,
  type Merge,
  parseManifest,
  type Segment,
  type SegmentParts,
} from "../../../table/manifest.ts";
import { sourceOf } from "../../../table/download.ts";
import type { SegmentStore } from "../content.ts";
import {
  dueBase,
  dueDeltas,
  type Range,
  segmentsIn,
  segmentsOfMerge,
  sizeOf,
  withMerged,
  withoutOldDeltas,
} from "./compaction.ts";
import { mergeSegments } from "./merge.ts";
import { newSegmentId, type WrittenSegment } from "./segment_writer.ts";

/** A write does a merge itself up to this size, or to a few times the size of its own change. */
const INLINE_BYTES = 256 * 1024;
/** For a packed table, that covers any change which makes a base due by itself. Readers then never hold it as objects. */
const INLINE_PER_CHANGED_BYTE = { plain: 4, packed: 12 };
/** Another process's merge is given up after this long, and a further millisecond for each kB. */
const MIN_PATIENCE_MS = 15_000;

/** The merge that this process is making, or is downloading from the process that made it. */
interface Work {
  readonly id: string;
  readonly controller: AbortController;
  /** Unset while it is only planned. */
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
  #work: Work | undefined;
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
    const { backend, clock, serializer } = this.#context;
    const [adopted, written] = [new Map(), new Map()];
    const changedBytes = manifest.deltas.at(-1)?.bytes ?? 0;
    // An embedded service's merge ends with its process. One that keeps being cut short is done here.
    const isLeftOver = backend.isEmbedded && manifest.merging &&
      manifest.merging.id !== this.#work?.id;
    const inlineBytes = isLeftOver ? Infinity : Math.max(
      INLINE_BYTES,
      INLINE_PER_CHANGED_BYTE[manifest.packed ? "packed" : "plain"] * changedBytes,
    );
    const isCheap = (range: Range | undefined): boolean =>
      !!range && sizeOf(segmentsIn(manifest, range)) <= inlineBytes;

    // A change so large that it can afford a new base has no use for a merge that is under way.
    const isNeeded = manifest.merging && !isLeftOver && !isCheap(dueBase(manifest));
    const state = isNeeded ? await this.#stateOf(manifest, stamp) : "given up";
    if (state !== "running") manifest = { ...manifest, merging: undefined };
    if (typeof state === "object") {
      manifest = withMerged(manifest, state.segment);
      adopted.set(state.segment.id, state.parts);
    }

    const due = manifest.merging ? undefined : dueBase(manifest) ?? dueDeltas(manifest);
    if (due && !isCheap(due) && clock.monotonic() >= this.#retry.at) {
      manifest = { ...manifest, merging: { ...due, id: newSegmentId(stamp), stamp } };
      this.#begin(manifest.merging!.id);
    }
    // Small deltas are merged even while a large merge is running or failing.
    const range = isCheap(due) ? due : dueDeltas(manifest, inlineBytes);
    if (range && isCheap(range)) {
      const merge = { ...range, id: newSegmentId(stamp), stamp };
      const merged = await mergeSegments(serializer, merge, {
        manifest,
        parts: new Map([...parts, ...adopted]),
      }, signal);
      manifest = withMerged(manifest, merged.segment);
      written.set(merge.id, merged.parts);
    }
    return { manifest: withoutOldDeltas(manifest), adopted, written };
  }

  /** Does the merge that a committed version names, if this process planned it and has not begun. */
  async run({ bytes, segments }: StoredValue): Promise<void> {
    const work = this.#work;
    if (!work) return;
    const { manifest } = parseManifest(bytes);
    if (manifest.merging?.id !== work.id) return this.stop();
    if (!work.running) await (work.running = this.#mergeAndUpload(work, manifest, segments));
  }

  /** Downloads another process's finished merge, so that the next write can take it up. */
  async prefetch({ bytes, entry }: StoredValue): Promise<void> {
    const { manifest } = parseManifest(bytes);
    if (!manifest.merging || this.#work) return;
    await this.#stateOf(manifest, entry.stamp);
    await this.idle();
  }

  /** Settles when no merge is running. */
  async idle(): Promise<void> {
    await this.#work?.running?.catch(ignore);
  }

  stop(): void {
    this.#work?.controller.abort();
    this.#work = undefined;
  }

  async #mergeAndUpload(work: Work, manifest: Manifest, parts: SegmentParts): Promise<void> {
    const { signal } = work.controller;
    const [id, noteId] = segmentsOfMerge(manifest.merging) as string[];
    try {
      const result = await mergeSegments(this.#context.serializer, manifest.merging!, {
        manifest,
        parts,
      }, signal);
      await this.#store.upload(new Map([[id, result.parts]]), signal);
      await this.#store.upload(
        new Map([[noteId, [bytesOf(JSON.stringify(result.segment))]]]),
        signal,
      );
      work.result = result;
      this.#retry.failures = 0;
    } catch (error) {
      if (signal.aborted) return;
      work.hasFailed = true;
      this.#retry.at = this.#context.clock.monotonic() +
        backoff(++this.#retry.failures, 1000, 60_000);
      throw error;
    }
  }

  async #stateOf(
    manifest: Manifest,
    now: number,
  ): Promise<WrittenSegment | "running" | "given up"> {
    const { backend: { datasets }, id } = this.#context;
    const merge = manifest.merging!;
    const work = this.#work?.id === merge.id ? this.#work : undefined;
    if (work?.result) {
      // A writer of release 0.2.0 knows nothing of `merging`, and may have collected it.
      const [count] = await datasets.parts.count(id, [merge.id]);
      return count === work.result.parts.length ? work.result : "given up";
    }
    if (work) return work.hasFailed ? "given up" : "running";

    const note = await datasets.parts.get(id, segmentsOfMerge(merge)[1]!, 0);
    if (note) {
      const download = this.#begin(merge.id);
      download.running = this.#download(download, merge, note);
      return "running";
    }
    const patienceMs = MIN_PATIENCE_MS + sizeOf(segmentsIn(manifest, merge)) / 1000;
    return now - merge.stamp < patienceMs ? "running" : "given up";
  }

  async #download(work: Work, { id, since, until }: Merge, note: Uint8Array): Promise<void> {
    const { backend: { datasets }, id: dataset } = this.#context;
    const source = sourceOf((segment, index) => {
      work.controller.signal.throwIfAborted();
      return datasets.parts.get(dataset, segment.id, index);
    });
    try {
      const segment: Segment = { ...JSON.parse(textOf(note)), id, since, until };
      work.result = { segment, parts: await source(segment) };
    } catch {
      work.hasFailed = true;
    }
  }

  #begin(id: string): Work {
    this.stop();
    return this.#work = { id, controller: new AbortController() };
  }
}
