import { concurrently } from "../../base/concurrently.ts";
import { PARTS_AT_ONCE, type PartSource, readPart } from "./download.ts";
import type { Segment, SegmentParts, SegmentSource } from "./manifest.ts";

/** Announced deltas are kept up to this size in all. Each counts with the objects around it. */
const MAX_ANNOUNCED_BYTES = 8 * 1024 * 1024;
const BYTES_PER_DELTA = 500;

/**
 * What a process has received of a table's segments, and has not used yet. It is how progress is
 * kept. A download that fails goes on from a later manifest with the parts that it has. The small
 * deltas that announcements bring along are kept while the process is busy with an earlier version.
 */
export class SegmentCache {
  readonly #read: PartSource;
  /** By segment and index, including the parts that are on their way. */
  #downloads = new Map<string, Promise<Uint8Array>[]>();
  /** By the version that each follows, oldest first. */
  readonly #deltas = new Map<number, Segment>();
  readonly #deltaParts = new Map<string, readonly Uint8Array[]>();
  #deltaBytes = 0;

  constructor(read: PartSource) {
    this.#read = read;
  }

  /** The parts of the deltas that came in announcements. */
  get announced(): SegmentParts {
    return this.#deltaParts;
  }

  /** Takes in the segments whose parts came together with a manifest. */
  note({ segments, inline }: { segments: readonly Segment[]; inline: SegmentParts }): void {
    for (const [id, parts] of inline) {
      const delta = segments.findLast((each) => each.id === id)!;
      this.#forget(delta.since);
      this.#deltas.set(delta.since, delta);
      // Copied, or it would keep the whole message alive.
      this.#deltaParts.set(id, parts.map((part) => new Uint8Array(part)));
      this.#deltaBytes += weightOf(delta);
    }
    for (const since of this.#deltas.keys()) {
      if (this.#deltaBytes <= MAX_ANNOUNCED_BYTES) break;
      this.#forget(since);
    }
  }

  /** The announced deltas that lead on from `version` without a gap, but not past `limit`. */
  chainFrom(version: number, limit: number): Segment[] {
    const chain: Segment[] = [];
    for (
      let next;
      (next = this.#deltas.get(version)) && version < next.until && next.until <= limit;
    ) {
      chain.push(next);
      version = next.until;
    }
    return chain;
  }

  /** A source for these segments. What was downloaded of any others is let go. */
  sourceFor(segments: readonly Segment[]): SegmentSource {
    for (const id of this.#downloads.keys()) {
      if (!segments.some((segment) => segment.id === id)) this.#downloads.delete(id);
    }
    return (segment) => {
      const parts = this.#downloads.get(segment.id) ?? [];
      this.#downloads.set(segment.id, parts);
      return concurrently(
        segment.parts,
        PARTS_AT_ONCE,
        (index) =>
          parts[index] ??= readPart(this.#read, segment, index).catch((error) => {
            delete parts[index];
            throw error;
          }),
      );
    };
  }

  /** This process now has `version`. Returns a source that gives each downloaded segment once more. */
  reached(version: number): SegmentSource {
    for (const since of this.#deltas.keys()) {
      if (since >= version) break;
      this.#forget(since);
    }
    const downloads = this.#downloads;
    this.#downloads = new Map();
    return (segment) => {
      const parts = downloads.get(segment.id) ?? [];
      downloads.delete(segment.id);
      return concurrently(
        segment.parts,
        PARTS_AT_ONCE,
        (index) => parts[index] ?? readPart(this.#read, segment, index),
      );
    };
  }

  /** For parts that proved not to be what their manifest says. */
  clear(): void {
    this.reached(Infinity);
  }

  #forget(since: number): void {
    const delta = this.#deltas.get(since);
    if (!delta) return;
    this.#deltas.delete(since);
    this.#deltaParts.delete(delta.id);
    this.#deltaBytes -= weightOf(delta);
  }
}

function weightOf({ storedBytes }: Segment): number {
  return storedBytes + BYTES_PER_DELTA;
}
