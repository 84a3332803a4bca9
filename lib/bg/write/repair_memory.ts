import { randomUUID } from "node:crypto";
import type { PublisherMark } from "../../backend/dataset_store.ts";
import { crc32 } from "../../base/platform.ts";
import { coalesce } from "../../base/wait.ts";
import type { DatasetContext } from "../context.ts";
import { checkKind, kindOf } from "../kind.ts";
import { joinOrigins } from "../record/origin.ts";
import { type DatasetRecord, entriesOf, type Entry, merge, parseRecord } from "../record/record.ts";
import { pinnedEntry } from "../record/served.ts";
import { type Change, RecordUpdater, type Updated } from "../record/updater.ts";
import { HeldValues, type Offer } from "./held_values.ts";

/** Redis is blocked while it hashes a value, so one past this size is checked only once per lease. */
const CHEAP_TO_VERIFY_BYTES = 1024 * 1024;

/** How a publisher leaves its mark, in the same atomic step as each commit. */
export interface Marker {
  /** The mark is not known to be in Redis, so it is worth a commit that changes nothing else. */
  isMissing(): boolean;
  markFor(record: DatasetRecord): PublisherMark | undefined;
  stored(mark: PublisherMark): void;
}

/**
 * A writer's memory of its dataset: the latest of everything it has seen, with the bytes of the
 * latest and the pinned value. Each of its commits puts back whatever the stored record has lost.
 */
export class RepairMemory {
  readonly values: HeldValues;
  marker: Marker | undefined;
  readonly #context: DatasetContext;
  readonly #updater: RecordUpdater;
  readonly #listeners = new Set<() => void>();
  #known: DatasetRecord = {};
  #stored: DatasetRecord = {};
  /** The last check of the stored values, and the versions that it found missing or garbled. */
  #verified = { at: -Infinity, damaged: [] as number[] };
  #refusal: Error | undefined;
  #timesForgotten = 0;

  constructor(context: DatasetContext) {
    this.values = new HeldValues(context);
    this.#context = context;
    this.#updater = new RecordUpdater(context.backend.datasets, context.id, {
      overwriteDamage: true,
    });
  }

  /** The latest of each part that this process has seen. */
  get known(): DatasetRecord {
    return this.#known;
  }

  /** The record as it was stored at our last look. */
  get stored(): DatasetRecord {
    return this.#stored;
  }

  /** Calls back whenever `known` or the held values may have changed. Returns the function that stops it. */
  watch(listener: () => void): () => void {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  /** Whether only a load can bring back a value as new as the one that readers may hold. */
  isLost({ latest }: DatasetRecord): boolean {
    if ((latest?.version ?? 0) < (this.#known.latest?.version ?? 0)) return true;
    if (!latest || this.values.valueOf(latest)) return false;
    return this.#isDamaged(latest.version) || this.values.isIncomplete(latest);
  }

  /** Takes in the stored record, from an announcement or a read. */
  announced(bytes: Uint8Array | undefined, carried?: Offer): void {
    const record = parseRecord(bytes);
    this.remember(record, carried);
    this.#stored = record;
    this.#updater.saw(bytes);
  }

  /** From now on, acts as it would on a stored record that this definition may not overwrite. */
  refuseWrites(error: Error): void {
    this.#refusal = error;
  }

  remember(record: DatasetRecord, offer?: Offer): void {
    if (this.#refusal) throw this.#refusal;
    if (record.latest || record.plan) checkKind(this.#context, record);
    const origin = joinOrigins(this.#known.origin, record.origin);
    this.#known = { ...merge(this.#known, record), origin };
    this.values.keep(this.#known, offer);
    for (const listener of this.#listeners) listener();
  }

  /** Nothing that was seen so far will be put back. */
  forget(): void {
    this.#timesForgotten++;
    this.#known = this.#stored = {};
    this.#refusal = undefined;
    this.#updater.saw(undefined);
    this.values.clear();
  }

  /** Like `RecordUpdater.update`, but `decide` sees the record with whatever was lost put back. */
  async update<C extends Change>(
    decide: (record: DatasetRecord) => C | undefined,
  ): Promise<Updated<C>> {
    const kind = kindOf(this.#context.dataset);
    let decidedAt = this.#timesForgotten;
    const { record, change: both } = await this.#updater.update((stored) => {
      decidedAt = this.#timesForgotten;
      this.remember(stored);
      this.#stored = stored;
      const repair = this.#repairOf(stored);
      const change = decide(repair?.record ?? stored);
      const isMarkDue = this.marker?.isMissing() && !!this.#markFor(stored);
      const last = change ?? repair ?? (isMarkDue ? { record: stored } : undefined);
      const put = new Map([...repair?.put ?? [], ...change?.put ?? []]);
      if (!last) return undefined;
      const origin = last.record.origin ?? newOrigin(this.#context);
      const record = { ...kind.mark, ...last.record, origin };
      const mark = this.#markFor(record, put.size > 0);
      const isAfterWipe = !stored.latest && !!repair?.record.latest;
      return { ...last, record, put, mark, isAfterWipe, repair, change };
    });
    if (both?.mark) this.marker?.stored(both.mark);
    // A later reply, which said that the dataset is removed, can be handled before this one.
    if (decidedAt === this.#timesForgotten) {
      this.remember(record);
      this.#stored = record;
    }
    if (both?.repair) this.#repaired(both.repair);
    return { record, change: both?.change };
  }

  /** Downloads the values that this writer would need for a repair, and does not have yet. */
  async downloadMissing(): Promise<void> {
    if (this.#lacks(pinnedEntry(this.#known)) || this.#lacks(this.#known.latest)) {
      await this.#download();
    }
  }

  /** One at a time, so that callers share a download. */
  readonly #download = coalesce(async () => {
    for (const as of ["pinned", "latest"] as const) {
      const entry = as === "pinned" ? pinnedEntry(this.#known) : this.#known.latest;
      if (!this.#lacks(entry)) continue;
      await this.values.download(entry, as);
      this.remember({});
    }
    await this.#fallBackOnStored();
  });

  /** If Redis lost the latest version before we got its bytes, the next write builds on the older one that it has. */
  async #fallBackOnStored(): Promise<void> {
    const { latest } = this.#stored;
    if (!latest || this.#isDamaged(latest.version)) return;
    const hasGoneBack = latest.stamp < (this.#known.latest?.stamp ?? 0);
    if (!hasGoneBack || latest.stamp <= (this.values.latest?.entry.stamp ?? 0)) return;
    await this.values.download(latest, "latest");
    this.remember({});
  }

  #lacks(entry: Entry | undefined): entry is Entry {
    return !!entry && !this.values.valueOf(entry) && !this.#isDamaged(entry.version);
  }

  /** Checks the stored values. The next update puts back those that are damaged. */
  async verify(): Promise<void> {
    const { backend, id, clock, leaseMs } = this.#context;
    const entries = entriesOf({ latest: this.#known.latest, pin: this.#known.pin });
    const costly = entries.some(({ bytes }) => bytes > CHEAP_TO_VERIFY_BYTES);
    if (entries.length === 0 || (costly && clock.monotonic() - this.#verified.at < leaseMs)) return;
    this.#verified.at = clock.monotonic();
    this.#verified.damaged = await backend.datasets.verify(id, entries);
  }

  /** Only a process that could put the value back leaves a mark. */
  #markFor(record: DatasetRecord, putsValue = false): PublisherMark | undefined {
    return record.latest && (putsValue || this.values.latest) && this.marker?.markFor(record);
  }

  #isDamaged(version: number): boolean {
    return this.#verified.damaged.includes(version);
  }

  #repairOf(stored: DatasetRecord): Change | undefined {
    // Name only a value whose bytes we can put back: new readers can use an older one, but not a
    // missing one.
    const record = merge(stored, { ...this.#known, latest: this.values.latest?.entry });
    const present = entriesOf(stored).map(({ version }) => version)
      .filter((version) => !this.#isDamaged(version));
    const put = new Map<number, Uint8Array>();
    for (const entry of entriesOf(record)) {
      const bytes = !present.includes(entry.version) && this.values.bytesOf(entry);
      if (bytes) put.set(entry.version, bytes);
    }
    if (record === stored && put.size === 0) return undefined;
    const earlier = entriesOf({ latest: stored.latest, earlier: stored.earlier })
      .filter(({ version }) => version !== record.latest?.version);
    const isRestored = (record.latest?.version !== stored.latest?.version ||
      (record.pin !== stored.pin && !!stored.pin?.rollout)) && !record.latest?.seeded;
    const restored = isRestored ? { stamp: this.#context.backend.now() } : stored.restored;
    const origin = joinOrigins(record.origin, this.#known.origin);
    return { record: { ...record, earlier, restored, origin }, put };
  }

  #repaired({ put, record }: Change): void {
    const { reporter, name } = this.#context;
    this.#verified.damaged = this.#verified.damaged.filter((version) => !put!.has(version));
    if (!record.latest?.seeded) reporter.emit({ type: "writer:repair", ...name, what: "data" });
  }
}

function newOrigin({ backend, fleet = "" }: DatasetContext): DatasetRecord["origin"] {
  return { stamp: Math.floor(backend.now()), id: randomUUID().slice(24), place: crc32(fleet) };
}
