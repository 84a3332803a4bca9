import { digest } from "../../base/digest.ts";
import { hasCode } from "../../base/errors.ts";
import type { DatasetContext } from "../context.ts";
import { type Kind, kindOf } from "../kind.ts";
import type { DatasetRecord, Entry, StoredValue } from "../record/record.ts";
import { pinnedEntry } from "../record/served.ts";
import { download, partsAtHand } from "../table/download.ts";
import type { SegmentParts } from "../table/manifest.ts";
import { SegmentCache } from "../table/segment_cache.ts";

/** The bytes of a version, with as many of its segments as are at hand. */
export interface Offer {
  readonly version: number;
  readonly bytes: Uint8Array;
  readonly segments?: SegmentParts;
}

/** The bytes that a writer keeps: of the latest version, to build on, and of that and the pinned one, for repairs. */
export class HeldValues {
  readonly #context: DatasetContext;
  readonly #kind: Kind;
  readonly #cache: SegmentCache;
  #latest: StoredValue | undefined;
  #pinned: StoredValue | undefined;
  /** Bytes that came with an announcement, or from a snapshot. */
  #offered: Offer | undefined;
  /**
   * A version that this process is committing. Its announcement can arrive before the commit's
   * reply, and would otherwise make us download what we have just sent.
   */
  #own: Offer | undefined;
  /** A version whose segments could not all be downloaded. */
  #incomplete: number | undefined;
  #timesCleared = 0;

  constructor(context: DatasetContext) {
    this.#context = context;
    this.#kind = kindOf(context.dataset);
    const { parts } = context.backend.datasets;
    this.#cache = new SegmentCache((segment, index) => parts.get(context.id, segment.id, index));
  }

  /** It is older than the record's latest while that one is downloading, or if Redis lost it first. */
  get latest(): StoredValue | undefined {
    return this.#latest;
  }

  get pinned(): StoredValue | undefined {
    return this.#pinned;
  }

  get all(): StoredValue[] {
    return [this.#latest, this.#pinned].filter((each) => each !== undefined);
  }

  /** Keeps the versions that `record` calls for, as far as their bytes are at hand. */
  keep(record: DatasetRecord, offer?: Offer): void {
    const before = this.#latest?.entry.version;
    if (offer && offer.version !== this.#own?.version && offer.version !== before) {
      this.#offered = offer;
      this.#cache.note(this.#kind.segmentsIn(offer.bytes));
    }
    // Both at once, since the version to pin may be the one that was the latest until now.
    [this.#latest, this.#pinned] = [
      this.valueOf(record.latest) ?? this.#latest,
      this.valueOf(pinnedEntry(record)),
    ];
    if (this.all.some(({ entry }) => entry.version === this.#offered?.version)) {
      this.#offered = undefined;
    }
    if (this.#latest?.entry.version !== before) this.#cache.reached(this.#latest!.entry.version);
  }

  clear(): void {
    this.#timesCleared++;
    this.#latest = this.#pinned = this.#offered = undefined;
    this.#cache.clear();
  }

  async whileCommitting<T>(own: Offer, commit: () => Promise<T>): Promise<T> {
    this.#own = own;
    try {
      return await commit();
    } finally {
      this.#own = undefined;
    }
  }

  bytesOf({ version }: Entry): Uint8Array | undefined {
    return this.all.find(({ entry }) => entry.version === version)?.bytes ??
      [this.#own, this.#offered].find((offer) => offer?.version === version)?.bytes;
  }

  /** A version with all that it takes to put it back, if we have that. */
  valueOf(entry: Entry | undefined): StoredValue | undefined {
    if (!entry) return undefined;
    const held = this.all.find((each) => each.entry.version === entry.version);
    if (held) return { ...held, entry };
    const bytes = this.bytesOf(entry);
    if (!bytes) return undefined;
    const { segments, inline } = this.#kind.segmentsIn(bytes);
    const atHand = [...this.#segmentsAtHand(), inline];
    const found = segments.map(({ id }) => [id, partsAtHand(id, atHand)!] as const);
    return found.every(([, parts]) => parts)
      ? { entry, bytes, segments: new Map(found) }
      : undefined;
  }

  isIncomplete({ version }: Entry): boolean {
    return this.#incomplete === version;
  }

  /** Does nothing if the backend does not have all of it. */
  async download(entry: Entry, as: "latest" | "pinned"): Promise<void> {
    const { backend: { datasets }, id } = this.#context;
    const { version, sha1 } = entry;
    const timesCleared = this.#timesCleared;
    const bytes = this.bytesOf(entry) ?? await datasets.fetch(id, version);
    if (!bytes || (await digest("sha1", bytes)).toString("hex") !== sha1) return;
    let value: StoredValue;
    try {
      const { segments: named, inline } = this.#kind.segmentsIn(bytes);
      const source = this.#cache.sourceFor(named);
      value = {
        entry,
        bytes,
        segments: await download(named, source, ...this.#segmentsAtHand(), inline),
      };
    } catch (error) {
      if (!hasCode(error, "NOT_FOUND", "DAMAGED")) throw error;
      this.#incomplete = version;
      return;
    }
    // The dataset was forgotten during the download, so this value must not be kept.
    if (timesCleared !== this.#timesCleared) return;
    if (as === "pinned") this.#pinned = value;
    // Kept even if a later version has come meanwhile, since that one shares most of its segments.
    else if (entry.stamp > (this.#latest?.entry.stamp ?? 0)) this.#latest = value;
    this.#cache.reached(this.#latest?.entry.version ?? 0);
  }

  #segmentsAtHand(): (SegmentParts | undefined)[] {
    const values = [this.#latest, this.#pinned, this.#own, this.#offered];
    return [...values.map((each) => each?.segments), this.#cache.announced];
  }
}
