import type { Clock } from "../../base/clock.ts";
import { digest } from "../../base/digest.ts";
import { hasCode } from "../../base/errors.ts";
import { coalesce, ignore } from "../../base/wait.ts";
import type { Carried, Feed } from "../../bg/feed.ts";
import { kindOf } from "../../bg/kind.ts";
import type { DatasetRecord, Entry } from "../../bg/record/record.ts";
import { wasServed } from "../../bg/record/served.ts";
import { readPart } from "../../bg/table/download.ts";
import type { Segment } from "../../bg/table/manifest.ts";
import type { ContentCache } from "./content_cache.ts";
import { publicEntries } from "./public_record.ts";

/** For how long a slow client may still fetch the segments of a version that has been replaced. */
const REPLACED_MS = 60_000;
const MAX_SEGMENTS = 4096;

interface Named {
  readonly segment: Segment;
  /** The first and the last public version that named it. */
  readonly version: number;
  readonly lastVersion: number;
  /** When the last was last seen to be public. */
  publicAt: number;
}

/** The values and parts of one dataset that clients may fetch. Nothing else is ever read from Redis. */
export class PublicContent {
  readonly #id: string;
  readonly #feed: Feed;
  readonly #cache: ContentCache;
  readonly #clock: Clock;
  /** This dataset's share of the cache. */
  readonly #prefetchBytes: number;
  #entries: Entry[] = [];
  /** The segments that public versions name or lately named. Oldest first. */
  readonly #segments = new Map<string, Named>();

  constructor(id: string, feed: Feed, cache: ContentCache, clock: Clock, prefetchBytes: number) {
    this.#id = id;
    this.#feed = feed;
    this.#cache = cache;
    this.#clock = clock;
    this.#prefetchBytes = prefetchBytes;
  }

  /** Takes in a new record, and returns its public versions. What it withdraws cannot be fetched from now on. */
  update(record: DatasetRecord, carried: Carried | undefined): readonly Entry[] {
    const before = this.#entries;
    const [served] = this.#entries = publicEntries(record, before.map(({ version }) => version));
    for (const { version, sha1 } of before) {
      if (!this.#entries.some((each) => each.sha1 === sha1)) {
        this.#cache.delete(this.#nameOf(`${version}.${sha1}`));
      }
    }
    const now = this.#clock.monotonic();
    for (const [id, named] of this.#segments) {
      const { segment, version, lastVersion } = named;
      if (before.some((each) => each.version === lastVersion)) named.publicAt = now;
      const isWithdrawn = !served || version > served.version ||
        !wasServed(record, { version } as Entry);
      const isOld = now - named.publicAt > REPLACED_MS;
      if (!isWithdrawn && !isOld && this.#segments.size <= MAX_SEGMENTS) continue;
      this.#segments.delete(id);
      for (let i = 0; i < segment.parts; i++) this.#cache.delete(this.#nameOf(`${id}.${i}`));
    }
    if (carried && carried.version === served?.version) this.#hold(served, carried.bytes);
    this.#prefetch().catch(ignore);
    return this.#entries;
  }

  /** The served version's bytes, if they are at hand. */
  get served(): Uint8Array | undefined {
    const [entry] = this.#entries;
    return entry && this.#cache.peek(this.#nameOf(`${entry.version}.${entry.sha1}`));
  }

  /** `name` is a version and its checksum. */
  async value(name: string): Promise<Uint8Array | undefined> {
    const entry = this.#entries.find(({ version, sha1 }) => name === `${version}.${sha1}`);
    return entry && await this.#valueOf(entry);
  }

  /** `name` is a segment and an index. */
  async part(name: string): Promise<Uint8Array | undefined> {
    const [, id, index] = /^(.+)\.(0|[1-9]\d{0,6})$/.exec(name) ?? [];
    // The client may have its manifest from another feed, or from a cache.
    for (const entry of this.#entries) {
      if (entry.table && !this.#segments.has(id)) await this.#valueOf(entry);
    }
    const segment = this.#segments.get(id)?.segment;
    return segment && Number(index) < segment.parts
      ? await this.#partOf(segment, Number(index))
      : undefined;
  }

  /** Has the served version at hand before anyone asks, so that it can be served while Redis is down. */
  readonly #prefetch = coalesce(async () => {
    const [entry] = this.#entries;
    if (!entry || (entry.table?.bytes ?? entry.bytes) > this.#prefetchBytes) return;
    const bytes = await this.#valueOf(entry);
    for (const segment of bytes ? kindOf(entry).segmentsIn(bytes).segments : []) {
      for (let i = 0; i < segment.parts && this.#segments.has(segment.id); i++) {
        await this.#partOf(segment, i);
      }
    }
  });

  async #valueOf(entry: Entry): Promise<Uint8Array | undefined> {
    const { version, sha1 } = entry;
    const bytes = await this.#cache.get(this.#nameOf(`${version}.${sha1}`), async () => {
      const bytes = await this.#feed.value(version);
      // Caches would keep garbled bytes for good, also after a writer has repaired them.
      return bytes && (await digest("sha1", bytes)).toString("hex") === sha1 ? bytes : undefined;
    });
    // It may have been withdrawn while it was read.
    if (!bytes || !this.#entries.some((each) => each.sha1 === sha1)) return undefined;
    this.#hold(entry, bytes);
    return bytes;
  }

  #partOf(segment: Segment, index: number): Promise<Uint8Array | undefined> {
    return this.#cache.get(
      this.#nameOf(`${segment.id}.${index}`),
      () =>
        readPart(this.#feed.part, segment, index).catch((error) =>
          hasCode(error, "NOT_FOUND", "DAMAGED") ? undefined : Promise.reject(error)
        ),
    );
  }

  #hold(entry: Entry, bytes: Uint8Array): void {
    const { segments, inline } = kindOf(entry).segmentsIn(bytes);
    this.#cache.set(this.#nameOf(`${entry.version}.${entry.sha1}`), bytes);
    for (const [id, [part]] of inline) this.#cache.set(this.#nameOf(`${id}.0`), part);
    for (const segment of segments) {
      const { version = Infinity, lastVersion = 0 } = this.#segments.get(segment.id) ?? {};
      this.#segments.delete(segment.id);
      this.#segments.set(segment.id, {
        segment,
        version: Math.min(version, entry.version),
        lastVersion: Math.max(lastVersion, entry.version),
        publicAt: this.#clock.monotonic(),
      });
    }
  }

  #nameOf(name: string): string {
    return `${this.#id} ${name}`;
  }
}
