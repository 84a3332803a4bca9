import { hasCode, LastgoodError } from "../../base/errors.ts";
import type { Carried } from "../feed.ts";
import { checkKind, kindOf } from "../kind.ts";
import type { Entry } from "../record/record.ts";
import type { LoadedTable } from "../table/loader.ts";
import type { SegmentSource } from "../table/manifest.ts";
import { SegmentCache } from "../table/segment_cache.ts";
import type { MirrorContext } from "./context.ts";
import type { ReadSettings } from "./options.ts";
import { prepare, type Prepared } from "./prepare.ts";
import { Selector } from "./selector.ts";

export interface Download {
  /** An announcement brings a small value along, and a snapshot always brings its own. */
  readonly carried?: Carried;
  /** Where a table's segments are, if not in the feed. */
  readonly segments?: SegmentSource;
  /** Called if `select` takes so long that newer versions should go ahead. */
  isSlow?(): void;
}

export interface Ready extends Prepared {
  /** Unset once the snapshot has had them. */
  readonly bytes?: Uint8Array;
}

/** Fetches a version and makes it ready to serve. It changes nothing that requests can see. */
export class VersionLoader<T> {
  readonly segments: SegmentCache;
  readonly #context: MirrorContext<T>;
  readonly #settings: ReadSettings<T>;
  readonly #selector: Selector<T> | undefined;
  readonly #checkOpen: () => void;
  /** Versions whose `select` is slow, so that a second look at the record does not begin them again. */
  readonly #slow = new Map<number, Promise<Ready>>();

  constructor(context: MirrorContext<T>, settings: ReadSettings<T>, checkOpen: () => void) {
    this.segments = new SegmentCache(context.feed.part);
    this.#context = context;
    this.#settings = settings;
    this.#selector = settings.select && new Selector(settings.select, context.clock);
    this.#checkOpen = checkOpen;
  }

  /** `from` is the table that the mirror holds, of which the new version shares all unchanged rows. */
  load(entry: Entry, from: LoadedTable | undefined, download: Download): Promise<Ready> {
    const running = this.#slow.get(entry.version);
    if (running) return (download.isSlow?.(), running);
    const loading: Promise<Ready> = this.#load(entry, from, download, () => {
      this.#slow.set(entry.version, loading);
      download.isSlow?.();
    }).finally(() => this.#slow.delete(entry.version));
    return loading;
  }

  async #load(
    entry: Entry,
    from: LoadedTable | undefined,
    { carried, segments }: Download,
    isSlow: () => void,
  ): Promise<Ready> {
    const [context, cache, selector] = [this.#context, this.segments, this.#selector];
    checkKind(context, entry);
    const bytes = carried?.version === entry.version ? carried.bytes : await this.#fetch(entry);
    try {
      const source = segments ?? cache.sourceFor(kindOf(entry).segmentsIn(bytes).segments);
      const select = selector && ((value: T) => selector.run(value, isSlow));
      const stored = {
        bytes,
        source,
        from,
        cache,
        check: this.#checkOpen,
        mayKeepBase: !context.isPassive,
      };
      return {
        ...await context.inContext(() => prepare(context, { ...this.#settings, select }, stored)),
        bytes,
      };
    } catch (error) {
      // What was downloaded may be what is wrong.
      if (!hasCode(error, "NOT_FOUND", "UNAVAILABLE", "TIMEOUT")) cache.clear();
      throw error;
    }
  }

  async #fetch(entry: Entry): Promise<Uint8Array> {
    const { feed, serializer } = this.#context;
    (kindOf(entry).hasSegments ? serializer.forParts() : serializer).checkSize(entry.bytes);
    const bytes = await feed.value(entry.version);
    if (bytes) return bytes;
    throw new LastgoodError("NOT_FOUND", `The value of version ${entry.version} is missing`);
  }
}
