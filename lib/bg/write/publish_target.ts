import { randomUUID } from "node:crypto";
import type { PublisherMark, Watcher } from "../../backend/dataset_store.ts";
import { hasCode } from "../../base/errors.ts";
import { ignore } from "../../base/wait.ts";
import { kindOf } from "../kind.ts";
import { type DatasetRecord, parseRecord } from "../record/record.ts";
import { fenced } from "../record/updater.ts";
import { restoreSegments, seedFromSnapshot, type Target } from "./target.ts";

/** How long a publisher keeps a dataset after its last publish. */
export const KEPT_MS = 300_000;
const MARK_MS = KEPT_MS + 60_000;
/** A publisher that read the record this recently has little to catch up on. */
const RECENT_MS = 1000;
const DOWNLOAD_TRIES = 3;

/**
 * What a publisher keeps of a dataset between calls. If Redis has gone back meanwhile, this memory
 * puts back what was lost. A table is followed as a standby writer follows it, so that what is put
 * back is the latest. So is a dataset with roll-outs. Any other is not put back after a wipe.
 *
 * A wipe and `bg.remove` both leave no value, but only a wipe takes our mark. The mark is set in one
 * atomic step with a value, and read in one with the record. So a mark without a value proves a
 * removal, whenever Redis was wiped and whichever dump it has restored.
 */
export class PublishTarget<T = unknown> {
  readonly target: Target<T>;
  /** The target belongs to this service's writer of the dataset, which keeps it up to date. */
  readonly isWriters: boolean;
  #mark = newMark();
  /** Set once a commit has stored the mark. We follow the dataset from then on. */
  #unwatch: (() => void) | undefined;
  /** Whether Redis had the mark when we last heard. */
  #isMarked = false;
  #isClosed = false;
  #lookedAt = -Infinity;

  constructor(target: Target<T>, isWriters: boolean) {
    this.target = target;
    this.isWriters = isWriters;
    if (isWriters || target.context.backend.isEmbedded) return;
    target.memory.marker = {
      isMissing: () => !this.#isMarked,
      markFor: (record) => this.#needsMark(record) ? this.#mark : undefined,
      stored: (mark) => this.#follow(mark),
    };
  }

  /** Reads the record. It forgets a dataset that was removed, and puts back one that was wiped. */
  async look(): Promise<void> {
    const { record } = await this.#read();
    if (!record.latest && this.target.memory.values.latest) await this.#putBack();
  }

  /** Gets a recent version's bytes. It needs no lease. */
  async download(): Promise<void> {
    const { context: { backend: { datasets }, id, clock }, memory } = this.target;
    if (clock.monotonic() - this.#lookedAt > RECENT_MS) await this.look();
    await memory.downloadMissing();
    // A busy table's manifest can be replaced before it is fetched, so it is read with the record.
    for (
      let tries = 1;
      tries < DOWNLOAD_TRIES && memory.stored.latest && !memory.values.latest;
      tries++
    ) {
      const { record, values } = await datasets.readAll(id);
      const version = parseRecord(record).latest?.version ?? 0;
      const bytes = values.get(version);
      memory.announced(record, bytes && { version, bytes });
      await memory.downloadMissing();
    }
  }

  /** Puts back what Redis has lost, without waiting for the next publish. */
  async repair(): Promise<void> {
    await this.#read();
    if (this.target.memory.known.latest) await this.#putBack();
  }

  /** Puts back the lost segments of the versions that `record` names. */
  async restoreSegments(record: DatasetRecord): Promise<void> {
    const { content, memory } = this.target;
    const held = memory.values.all;
    if (!await restoreSegments(this.target, record)) return;
    // 1. We begin to upload, and `bg.remove` deletes the segments that are there.
    // 2. We upload the rest, which no process would ever delete. So we look again.
    await this.#read();
    if (memory.known.latest || this.#isClosed) return;
    for (const { segments } of held) await content.segments.discard(segments);
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    await this.#forget();
  }

  async #read(): Promise<Reading> {
    const { context: { backend: { datasets }, id, clock, seeds }, memory } = this.target;
    let reading: Reading;
    try {
      const { record: bytes, isMarked } = memory.marker
        ? await datasets.readMarked(id, this.#mark.publisher)
        : { record: await datasets.read(id), isMarked: false };
      this.#isMarked = isMarked && !!this.#unwatch;
      reading = { bytes, record: parseRecord(bytes), isWiped: !!this.#unwatch && !isMarked };
    } catch (error) {
      if (!hasCode(error, "DAMAGED")) throw error;
      // A garbled record is put back as a wiped one is, which the old mark would forbid.
      [this.#mark, this.#isMarked] = [newMark(), false];
      reading = { record: {}, isWiped: !!this.#unwatch };
    }
    this.#lookedAt = clock.monotonic();
    if (!this.isWriters && !isSameDataset(memory.known, reading)) await this.#forget();
    memory.announced(reading.bytes);
    if (!reading.bytes && seeds) await seedFromSnapshot(this.target);
    return reading;
  }

  async #putBack(): Promise<void> {
    const { context: { backend: { datasets }, id }, memory } = this.target;
    let record: DatasetRecord;
    try {
      // Not `memory.stored`, which a read that was sent before the commit can set back.
      ({ record } = await memory.update(() => {
        // With no mark, nothing can show that the value was wiped rather than removed.
        if (memory.marker && !this.#unwatch && !memory.stored.latest) throw fenced();
        return undefined;
      }));
    } catch (error) {
      if (!hasCode(error, "LEASE_LOST")) throw error;
      // It has been removed since we read it. Another read sees that, and forgets it.
      return void await this.#read();
    }
    await datasets.register(id);
    await this.restoreSegments(record);
  }

  #needsMark({ policy }: DatasetRecord): boolean {
    const { hasSegments } = kindOf(this.target.context.dataset);
    return !this.#isClosed && (hasSegments || !!policy?.rollout || !!this.#unwatch);
  }

  #follow(stored: PublisherMark): void {
    // The dataset was forgotten while that commit was on its way.
    if (stored !== this.#mark) return void this.#unmark(stored);
    const { backend: { datasets }, id } = this.target.context;
    this.#isMarked = true;
    this.#unwatch ??= datasets.watch(id, {
      announced: this.#announced,
      resync: () => this.look().catch(ignore),
    });
  }

  readonly #announced: Watcher["announced"] = (bytes, carried) => {
    const { memory } = this.target;
    try {
      const record = parseRecord(bytes);
      // After a wipe we may have no mark yet, and would not know a removal by reading.
      if (isRemovalOf(memory.known, record)) return void this.#forget();
      if (record.origin?.id !== memory.known.origin?.id) return void this.look().catch(ignore);
      memory.announced(bytes, carried);
      memory.downloadMissing().catch(ignore);
    } catch {
      // Only a hint: the next publish reads the record itself.
    }
  };

  async #forget(): Promise<void> {
    const { content, memory } = this.target;
    const [mark, unwatch] = [this.#mark, this.#unwatch];
    // A dump may hold the old mark beside the removal, so its name is not used again.
    [this.#mark, this.#isMarked, this.#unwatch] = [newMark(), false, undefined];
    unwatch?.();
    memory.forget();
    content.compactor?.stop();
    if (unwatch) await this.#unmark(mark);
  }

  #unmark({ publisher }: PublisherMark): Promise<void> {
    const { backend: { datasets }, id } = this.target.context;
    return datasets.unmarkPublisher(id, publisher).catch(ignore);
  }
}

interface Reading {
  readonly bytes?: Uint8Array;
  readonly record: DatasetRecord;
  /** We had left a mark, and Redis has lost it. */
  readonly isWiped: boolean;
}

/** Whether Redis still has the dataset that we know, or has lost it, rather than removed or replaced it. */
function isSameDataset(
  known: DatasetRecord,
  { record, isWiped }: Reading,
): boolean {
  const { origin, latest } = record;
  if (!known.latest) return true;
  // With no stored value, a matching origin proves nothing: a claim stores the origin first. So our
  // value is kept only after a proven wipe. Otherwise `Publish.plan` would refuse every try.
  if (!latest) return isWiped && !isRemovalOf(known, record);
  if (origin?.id === known.origin?.id) return true;
  // An older value means that Redis has gone back, and a newer one that the dataset was made anew.
  return latest.stamp <= known.latest.stamp;
}

function isRemovalOf(known: DatasetRecord, { latest, removed }: DatasetRecord): boolean {
  return !latest && !!removed && removed === known.origin?.id;
}

function newMark(): PublisherMark {
  return { publisher: randomUUID().slice(24), ttlMs: MARK_MS };
}
