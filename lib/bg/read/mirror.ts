// The way of one version into a reader. It goes on from the commit in write/cycle.ts.
import { closedError, hasCode, LastgoodError, toError } from "../../base/errors.ts";
import { show } from "../../base/text.ts";
import type { Carried } from "../feed.ts";
import { checkKind, kindOf } from "../kind.ts";
import type { DatasetRecord, Entry } from "../record/record.ts";
import type { Snapshot } from "../snapshots/format.ts";
import type { SegmentSource } from "../table/manifest.ts";
import { SegmentCache } from "../table/segment_cache.ts";
import type { MirrorContext } from "./context.ts";
import { decide, type Step } from "./decide.ts";
import { lostChanges } from "./loss.ts";
import type { ReadSettings } from "./options.ts";
import { prepare, type Prepared } from "./prepare.ts";
import {
  EMPTY,
  type MirrorState,
  type Source,
  withRecord,
  withRenewal,
  withVersion,
} from "./state.ts";

/** A record that has reached the mirror. */
export interface Update {
  readonly record: DatasetRecord;
  readonly source: Source;
  /** An announcement brings a small value along, and a snapshot always brings its own. */
  readonly carried?: Carried;
  /** Where a table's segments are, if not in the feed. */
  readonly segments?: SegmentSource;
}

/** These may pass, so the same bytes are worth another try. */
const PASSING = ["DAMAGED", "TIMEOUT", "NOT_FOUND", "UNAVAILABLE", "CLOSED"];

/** Holds one dataset's last good value, and moves it to the version that the record calls for. */
export class LocalMirror<T> {
  readonly #context: MirrorContext<T>;
  readonly #settings: ReadSettings<T>;
  readonly #changed: (value: unknown, previous: unknown) => void;
  #state = EMPTY;
  readonly #segments: SegmentCache;
  #current: Prepared | undefined;
  #closed = false;

  constructor(
    context: MirrorContext<T>,
    settings: ReadSettings<T>,
    changed: (value: unknown, previous: unknown) => void,
  ) {
    this.#context = context;
    this.#settings = settings;
    this.#changed = changed;
    this.#segments = new SegmentCache(context.feed.part);
  }

  get state(): MirrorState {
    return this.#state;
  }

  get value(): unknown {
    return this.#current?.value;
  }

  /** If this rejects, the mirror still holds what it held. */
  async follow({ record, source, carried, segments }: Update): Promise<void> {
    // 1. Learn. The record came in an announcement, or was read on the mirror's schedule
    //    (follower.ts), or from a snapshot (snapshot_follower.ts).
    this.#state = withRecord(this.#state, record, source);
    const news = {
      latest: record.latest,
      origin: record.origin,
      source,
      carried: carried?.version,
    };

    // 2. Decide. The mirror wants the pinned version, or else the latest, but never an older one.
    //    If it holds that version already, it only renews what it knows of its age.
    let step = decide(this.#state, news);
    if (this.#closed || step.action === "stay") return;
    if (step.action === "renew") return this.#renew(step);
    const { entry } = step;

    let bytes: Uint8Array;
    let prepared: Prepared;
    try {
      checkKind(this.#context, entry);
      if (step.action === "refuse") throw step.error;

      // 3. Fetch the version's bytes, unless they came along. A table's bytes are its manifest.
      bytes = carried?.version === entry.version ? carried.bytes : await this.#fetch(entry);

      // 4. Prepare, in slices, while requests go on seeing the old value. A plain value is decoded.
      //    For a table, the deltas since the held version are downloaded and applied to a copy of
      //    it, which shares all other rows. Then come the schema, `select` and freezing.
      prepared = await this.#prepare(entry, bytes, segments);
    } catch (error) {
      // A value that is missing or out of reach will come, or be replaced.
      if (source === "live" && !hasCode(error, "NOT_FOUND", "UNAVAILABLE")) {
        this.#state = { ...this.#state, failure: { entry, error: toError(error) } };
      }
      throw error;
    }

    // 5. Decide again. Meanwhile a pin may have arrived, or a snapshot may have been served.
    step = decide(this.#state, { ...news, latest: entry, carried: entry.version });
    if (this.#closed || step.action === "stay" || step.entry.version !== entry.version) return;
    if (step.action === "renew") return this.#renew(step);

    // 6. Swap. `#changed` replaces the one reference that `mirror.get()` returns (handle.ts), and
    //    calls the listeners.
    const previous = this.#current;
    const loss = source === "live" ? lostChanges(this.#state, entry) : undefined;
    const downloaded = this.#segments.reached(entry.version);
    this.#current = prepared;
    this.#state = { ...withVersion(this.#state, entry, entry.seeded ? "snapshot" : source), loss };
    this.#saveSnapshot({ bytes, source: downloaded });
    this.#changed(prepared.value, previous?.value);
  }

  /** Takes in an announcement's pin and delta at once, even while another version is being prepared. */
  hear(record: DatasetRecord, carried: Carried | undefined): void {
    this.#state = withRecord(this.#state, record, "live");
    try {
      if (carried) this.#segments.note(kindOf(this.#context.dataset).segmentsIn(carried.bytes));
    } catch {
      // `follow` reports what is wrong with those bytes.
    }
  }

  /** While the feed is out of reach, a snapshot from any fleet is better than nothing. */
  lostContact(): void {
    this.#state = { ...this.#state, liveOrigin: undefined };
  }

  /** Drops a pin from a snapshot that cannot be used, since it would only keep the mirror empty. */
  forgetPin(pin: DatasetRecord["pin"]): void {
    const { held, known } = this.#state;
    if (held || known.pin !== pin) return;
    this.#state = { ...this.#state, known: { ...known, pin: undefined } };
  }

  /** Gives a refused version another chance. */
  clearRefusal(): void {
    this.#state = { ...this.#state, refused: undefined };
  }

  close(): void {
    this.#closed = true;
  }

  checkOpen(): void {
    if (this.#closed) throw closedError(`the mirror of ${show(this.#context.name.key)}`);
  }

  #renew({ entry, source }: Extract<Step, { action: "renew" }>): void {
    this.#state = withRenewal(this.#state, entry, source);
    this.#saveSnapshot();
  }

  #saveSnapshot(stored?: Pick<Snapshot, "bytes" | "source">): void {
    const { snapshots, id } = this.#context;
    const { held, known } = this.#state;
    if (held!.source !== "live") return;
    snapshots?.save(id, { entry: held!.entry, ...known, ...stored });
  }

  async #fetch({ version, bytes: size, table }: Entry): Promise<Uint8Array> {
    const { feed, serializer } = this.#context;
    (table ? serializer.forParts() : serializer).checkSize(size);
    const bytes = await feed.value(version);
    if (!bytes) throw new LastgoodError("NOT_FOUND", `The value of version ${version} is missing`);
    return bytes;
  }

  async #prepare(entry: Entry, bytes: Uint8Array, source?: SegmentSource): Promise<Prepared> {
    const { held } = this.#state;
    const data = held?.isForeign ? undefined : this.#current?.data;
    const from = data && { version: held!.entry.version, data };
    const cache = this.#segments;
    try {
      source ??= cache.sourceFor(kindOf(entry).segmentsIn(bytes).segments);
      const stored = { bytes, source, from, cache, check: () => this.checkOpen() };
      return await this.#context.inContext(() => prepare(this.#context, this.#settings, stored));
    } catch (error) {
      if (!hasCode(error, "NOT_FOUND", "UNAVAILABLE", "TIMEOUT")) cache.clear();
      if (!hasCode(error, ...PASSING)) {
        this.#state = {
          ...this.#state,
          refused: { version: entry.version, error: toError(error) },
        };
      }
      throw error;
    }
  }
}
