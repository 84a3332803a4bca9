import type { CarriedValue, DatasetStore } from "../../backend/dataset_store.ts";
import { digest } from "../../base/digest.ts";
import type { DatasetContext } from "../context.ts";
import { type Change, RecordUpdater } from "../record/updater.ts";
import {
  type DatasetRecord,
  entriesOf,
  type Entry,
  merge,
  parseRecord,
  type StoredValue,
  wrongKind,
} from "../record/record.ts";
import { hasCode, toError } from "../../base/errors.ts";
import { download } from "../table/download.ts";
import {
  parseManifest,
  type SegmentParts,
  segmentsOf,
  type SegmentSource,
} from "../table/manifest.ts";
import { StoredParts } from "./stored_parts.ts";

/** Redis is blocked while it hashes a value, so one past this size is checked only once per lease. */
const CHEAP_TO_VERIFY_BYTES = 1024 * 1024;

/**
 * A writer's memory of its dataset: the latest of everything it has seen, with the bytes of the
 * latest and the pinned value. Each of its commits puts back whatever the stored record has lost.
 */
export class RepairMemory {
  /** Set for a table. */
  readonly parts: StoredParts | undefined;
  readonly #context: DatasetContext;
  readonly #store: DatasetStore;
  readonly #updater: RecordUpdater;
  #known: DatasetRecord = {};
  /** The record as it was stored at our last look. */
  #stored: DatasetRecord = {};
  /**
   * The newest value whose bytes we have. It is older than `#known.latest` while that one is
   * downloading, or if Redis lost it first.
   */
  #held: StoredValue | undefined;
  #pinned: StoredValue | undefined;
  /**
   * The bytes of a publish of ours that is under way. Its announcement can arrive before its
   * reply, and would otherwise make us download what we have just sent.
   */
  #publishing: Change["put"];
  /** Bytes that came with an announcement, or from an earlier publish. */
  #offered: (CarriedValue & Pick<StoredValue, "segments">) | undefined;
  /** A version of a table whose parts could not all be downloaded. */
  #incomplete: number | undefined;
  /** The versions that the last check found missing or garbled. */
  #damaged: number[] = [];
  #verifiedAt = -Infinity;
  #partsVerifiedAt: number;

  constructor(context: DatasetContext) {
    this.#context = context;
    this.#partsVerifiedAt = context.clock.monotonic();
    this.parts = context.dataset.table && new StoredParts(context);
    this.#store = context.backend.datasets;
    this.#updater = new RecordUpdater(this.#store, context.id, { overwriteDamage: true });
  }

  get known(): DatasetRecord {
    return this.#known;
  }

  /** What we remember, but with the latest value that was really stored at our last look. */
  get current(): DatasetRecord {
    return { ...this.#known, latest: this.#stored.latest };
  }

  get latestRecord(): DatasetRecord {
    return this.#stored;
  }

  get held(): StoredValue | undefined {
    return this.#held;
  }

  /** Whether only a load can bring back a value as new as the one that readers may hold. */
  isLost({ latest }: DatasetRecord): boolean {
    if ((latest?.version ?? 0) < (this.#known.latest?.version ?? 0)) return true;
    if (!latest || this.#valueOf(latest)) return false;
    return this.#damaged.includes(latest.version) || this.#incomplete === latest.version;
  }

  announced(bytes: Uint8Array, carried?: CarriedValue): void {
    const record = parseRecord(bytes);
    this.remember(record, carried);
    this.#stored = record;
    this.#updater.saw(bytes);
  }

  remember(record: DatasetRecord, value?: CarriedValue & Pick<StoredValue, "segments">): void {
    this.#checkKind(record);
    this.#known = merge(this.#known, record);
    if (value) this.#offered = value;
    [this.#held, this.#pinned] = [
      this.#valueOf(this.#known.latest) ?? this.#held,
      this.#valueOf(this.#known.pin?.entry),
    ];
    // A manifest is kept until its segments have been downloaded.
    if (!this.parts || this.#offered?.version === this.#held?.entry.version) {
      this.#offered = undefined;
    }
    if (this.#context.snapshots) this.#saveSnapshot();
  }

  /** Takes what it can use of a value from an earlier publish, which saves a download. */
  offer(value: StoredValue | undefined): void {
    if (value) this.remember({}, { ...value, version: value.entry.version });
  }

  /** Starts from the snapshot, where the backend does not outlive the process. */
  async seed(): Promise<void> {
    const { seeds, id, reporter, name } = this.#context;
    const seed = await seeds?.load(id);
    if (!seed) return;
    const { entry, bytes, pin, source } = seed;
    try {
      this.#checkKind({ table: entry.table && true, latest: entry });
      const segments = source && await download(segmentsOf(parseManifest(bytes).manifest), source);
      await this.parts?.restore([segments]);
      const record = {
        table: entry.table && true as const,
        latest: { ...entry, seeded: true as const },
        pin,
      };
      this.remember(record, { version: entry.version, bytes, segments });
    } catch (error) {
      reporter.emit({ type: "snapshot:error", ...name, error: toError(error) });
    }
  }

  /** Like `RecordUpdater.update`, but `decide` sees the record with whatever was lost put back. */
  async update(decide: (record: DatasetRecord) => Change | undefined): Promise<DatasetRecord> {
    let repair: Change | undefined;
    let publishing: Change["put"];
    try {
      const record = await this.#updater.update((stored) => {
        this.remember(stored);
        repair = this.#repairOf(stored);
        const change = decide(repair?.record ?? stored);
        if (change?.put) this.#publishing = publishing = change.put;
        const both = repair && change
          ? { ...change, put: new Map([...repair.put!, ...change.put ?? []]) }
          : change ?? repair;
        return both && this.parts ? { ...both, record: { table: true, ...both.record } } : both;
      });
      this.remember(record);
      this.#stored = record;
      if (repair) this.#repaired(repair);
      return record;
    } finally {
      if (publishing) this.#publishing = undefined;
    }
  }

  /** Downloads the values that this writer would need for a repair, and does not have yet. */
  async downloadMissing(): Promise<void> {
    for (const entry of [this.#known.pin?.entry, this.#known.latest]) {
      if (!entry || this.#valueOf(entry) || this.#damaged.includes(entry.version)) continue;
      const { version, sha1 } = entry;
      const bytes = this.#bytesOf(entry) ??
        await this.#store.fetch(this.#context.id, version);
      if (!bytes || (await digest("sha1", bytes)).toString("hex") !== sha1) continue;
      try {
        this.remember({}, {
          version,
          bytes,
          segments: await this.parts?.download(bytes, this.#segmentsAtHand),
        });
      } catch (error) {
        if (!hasCode(error, "NOT_FOUND", "DAMAGED")) throw error;
        this.#incomplete = version;
      }
    }
  }

  /** Checks the stored values. The next update puts back those that are damaged. */
  async verify(): Promise<void> {
    const { id, clock, leaseMs } = this.#context;
    const entries = entriesOf({ latest: this.#known.latest, pin: this.#known.pin });
    const costly = entries.some(({ bytes }) => bytes > CHEAP_TO_VERIFY_BYTES);
    if (entries.length === 0 || (costly && clock.monotonic() - this.#verifiedAt < leaseMs)) return;
    this.#verifiedAt = clock.monotonic();
    this.#damaged = await this.#store.verify(id, entries);
  }

  /** For a table: puts back the parts that Redis has lost, and deletes those that nothing uses. */
  async tendParts(): Promise<void> {
    const { clock, leaseMs, reporter, name } = this.#context;
    const thorough = clock.monotonic() - this.#partsVerifiedAt >= leaseMs;
    if (thorough) this.#partsVerifiedAt = clock.monotonic();
    // Only for versions that the record still names, or we would upload what has just been collected.
    const versions = entriesOf(this.#stored).map(({ version }) => version);
    const held = [this.#held, this.#pinned].filter((each) =>
      each && versions.includes(each.entry.version)
    );
    if (await this.parts?.restore(held.map((each) => each!.segments), { thorough })) {
      reporter.emit({ type: "writer:repair", ...name, what: "data" });
    }
    if (thorough) await this.parts?.collect(this.#stored);
  }

  /** Saves what mirrors should serve, for readers that have only the snapshots to go by. */
  #saveSnapshot(): void {
    const { snapshots, id } = this.#context;
    const { pin, plan, derived } = this.#known;
    const served = pin?.entry ? this.#pinned : this.#held;
    if (!served || served.entry.seeded) return;
    const { entry, bytes, segments } = served;
    const source: SegmentSource | undefined = segments &&
      ((segment) => Promise.resolve(segments.get(segment.id)!));
    snapshots!.save(id, { entry, bytes, source, pin, plan, derived });
  }

  #bytesOf({ version }: Entry): Uint8Array | undefined {
    const held = [this.#held, this.#pinned].find((held) => held?.entry.version === version);
    const offered = this.#offered?.version === version ? this.#offered : undefined;
    return held?.bytes ?? this.#publishing?.get(version) ?? offered?.bytes;
  }

  /** A version with all that it takes to put it back, if we have that. */
  #valueOf(entry: Entry | undefined): StoredValue | undefined {
    const held = [this.#held, this.#pinned].find((held) => held?.entry.version === entry?.version);
    if (held) return { ...held, entry: entry! };
    const bytes = entry && this.#bytesOf(entry);
    if (!bytes || !this.parts) return bytes && { entry, bytes };
    const segments = this.parts.assemble(entry.version, bytes, this.#segmentsAtHand);
    return segments && { entry, bytes, segments };
  }

  get #segmentsAtHand(): (SegmentParts | undefined)[] {
    return [this.#held?.segments, this.#pinned?.segments, this.#offered?.segments];
  }

  #checkKind({ table, latest, plan }: DatasetRecord): void {
    if ((latest || plan) && !!table !== !!this.parts) {
      throw wrongKind(this.#context.name.key, !!table);
    }
  }

  #repairOf(stored: DatasetRecord): Change | undefined {
    // Name only a value whose bytes we can put back: new readers can use an older one, but not a
    // missing one.
    const record = merge(stored, { ...this.#known, latest: this.#held?.entry });
    const present = entriesOf(stored).map(({ version }) => version)
      .filter((version) => !this.#damaged.includes(version));
    const put = new Map<number, Uint8Array>();
    for (const entry of entriesOf(record)) {
      const bytes = !present.includes(entry.version) && this.#bytesOf(entry);
      if (bytes) put.set(entry.version, bytes);
    }
    if (record === stored && put.size === 0) return undefined;
    const earlier = entriesOf({ latest: stored.latest, earlier: stored.earlier })
      .filter(({ version }) => version !== record.latest?.version);
    return { record: { ...record, earlier }, put };
  }

  #repaired({ put, record }: Change): void {
    const { reporter, name } = this.#context;
    this.#damaged = this.#damaged.filter((version) => !put!.has(version));
    if (!record.latest?.seeded) reporter.emit({ type: "writer:repair", ...name, what: "data" });
  }
}
