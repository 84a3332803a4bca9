import type { Watcher } from "../../backend/dataset_store.ts";
import { isRefusal } from "../../backend/refusal.ts";
import { hasCode } from "../../base/errors.ts";
import { newInstanceId } from "../../base/instance.ts";
import { ignore } from "../../base/wait.ts";
import { kindOf } from "../kind.ts";
import { type DatasetRecord, parseRecord } from "../record/record.ts";
import { restoreSegments, seedFromSnapshot, type Target } from "./target.ts";

/** How long a publisher keeps a dataset after its last publish. */
export const KEPT_MS = 300_000;
const MARK_AGAIN_MS = 60_000;
/** A publisher that read the record this recently has little to catch up on. */
const RECENT_MS = 1000;
const DOWNLOAD_TRIES = 3;

/** Our note in Redis that we hold the dataset. A wipe deletes it, and `bg.remove` does not. */
interface Mark {
  readonly publisher: string;
  readonly at: number;
  /** Whether Redis had a value after the mark was set. Only then does a mark without a value prove a removal. */
  readonly isConfirmed: Promise<boolean>;
}

/**
 * What a publisher keeps of a dataset between calls. If Redis has gone back meanwhile, this memory
 * puts back what was lost. A table is followed as a standby writer follows it, so that what is put
 * back is the latest. So is a dataset with roll-outs. Any other is not put back after a wipe.
 */
export class PublishTarget<T = unknown> {
  readonly target: Target<T>;
  /** The target belongs to this service's writer of the dataset, which keeps it up to date. */
  readonly isWriters: boolean;
  #mark: Mark | undefined;
  #unwatch: (() => void) | undefined;
  #lookedAt = -Infinity;

  constructor(target: Target<T>, isWriters: boolean) {
    this.target = target;
    this.isWriters = isWriters;
  }

  /** Reads the record, and forgets a dataset that was removed. */
  async look(): Promise<void> {
    const { context: { backend: { datasets }, id, clock, seeds }, memory } = this.target;
    const mark = await this.#confirmedMark();
    const { bytes, record } = await datasets.read(id)
      .then((bytes) => ({ bytes, record: parseRecord(bytes) }))
      // A garbled record is overwritten by the claim.
      .catch((error) =>
        hasCode(error, "DAMAGED")
          ? { bytes: undefined, record: {} as DatasetRecord }
          : Promise.reject(error)
      );
    this.#lookedAt = clock.monotonic();
    if (!this.isWriters && !await this.#isSameDataset(record, mark)) await this.forget();
    memory.announced(bytes);
    if (!bytes && seeds) await seedFromSnapshot(this.target);
    if (!record.latest && memory.values.latest) await this.#putBack();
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
    await this.look();
    if (this.target.memory.known.latest) await this.#putBack();
  }

  /** Call it after a commit. */
  async markAsHeld(): Promise<void> {
    const { context: { backend: { datasets }, id, clock } } = this.target;
    const mark = await this.#confirmedMark();
    const isRecent = mark && clock.monotonic() - mark.at < MARK_AGAIN_MS;
    if (this.#needsMark && !isRecent) {
      await this.#setMark(() => datasets.read(id).then(parseRecord));
    }
  }

  async #confirmedMark(): Promise<Mark | undefined> {
    const mark = this.#mark;
    return await mark?.isConfirmed ? mark : undefined;
  }

  get #needsMark(): boolean {
    const { context: { backend, dataset }, memory } = this.target;
    const isNeededAgain = kindOf(dataset).hasSegments || !!memory.known.policy?.rollout;
    return isNeededAgain && !this.isWriters && !backend.isEmbedded && !!memory.values.latest;
  }

  /**
   * 1. We commit a value, or put one back.
   * 2. Redis is wiped.
   * 3. We set our mark. A mark without a value is what a removal leaves, so we would forget the data.
   * So the mark counts only if `next`, which runs after it is set, finds or stores a value.
   */
  async #setMark(next: () => Promise<DatasetRecord>): Promise<DatasetRecord> {
    const { context: { backend: { datasets }, id, clock } } = this.target;
    const before = this.#mark;
    // A dump may hold an unconfirmed mark and no value, so that name is not used again.
    const publisher = (await this.#confirmedMark())?.publisher ?? newInstanceId();
    if (!this.#needsMark) return await next();
    this.#unwatch ??= datasets.watch(id, {
      announced: this.#announced,
      resync: () => this.look().catch(ignore),
    });
    const reading = datasets.markPublisher(id, publisher, MARK_AGAIN_MS + KEPT_MS).then(next);
    const isConfirmed = reading.then(({ latest }) => !!latest, () => false);
    const mark = this.#mark = { publisher, at: clock.monotonic(), isConfirmed };
    const record = await reading.catch((error) => {
      if (isRefusal(error) && this.#mark === mark) this.#mark = before;
      throw error;
    });
    // The dataset may have been forgotten meanwhile.
    if (!this.#mark) await datasets.unmarkPublisher(id, publisher);
    else if (!record.latest) this.look().catch(ignore);
    return record;
  }

  async forget(): Promise<void> {
    const { context: { backend, id }, content, memory } = this.target;
    const mark = this.#mark;
    this.#unwatch?.();
    this.#mark = this.#unwatch = undefined;
    memory.forget();
    content.compactor?.stop();
    if (mark) await backend.datasets.unmarkPublisher(id, mark.publisher).catch(ignore);
  }

  readonly #announced: Watcher["announced"] = (bytes, carried) => {
    const { memory } = this.target;
    try {
      if (parseRecord(bytes).origin?.id !== memory.known.origin?.id) {
        return void this.look().catch(ignore);
      }
      memory.announced(bytes, carried);
      memory.downloadMissing().catch(ignore);
    } catch {
      // Only a hint: the next publish reads the record itself.
    }
  };

  /** `mark` is ours, if it was confirmed before the record was read. */
  async #isSameDataset(
    { origin, latest }: DatasetRecord,
    mark: Mark | undefined,
  ): Promise<boolean> {
    const { context: { backend, id }, memory: { known } } = this.target;
    if (!known.latest || (origin && origin.id === known.origin?.id)) return true;
    // An older value means that Redis has gone back, and a newer one that the dataset was made anew.
    if (latest) return latest.stamp <= known.latest.stamp || (!origin && !known.origin);
    // There is no value. If our mark is gone too, that was a wipe, and not `bg.remove`.
    if (!mark) return !!this.#mark;
    const isMarked = await backend.datasets.hasPublisherMark(id, mark.publisher);
    // A mark that we have set since says nothing about the record that we read.
    return !isMarked || this.#mark !== mark;
  }

  async #putBack(): Promise<void> {
    const { context: { backend: { datasets }, id }, memory } = this.target;
    // Not `memory.stored`, which a read that was sent before the commit can set back.
    const update = async (): Promise<DatasetRecord> =>
      (await memory.update(() => undefined)).record;
    const mark = await this.#confirmedMark();
    const isMarked = mark && await datasets.hasPublisherMark(id, mark.publisher);
    const record = await (this.#needsMark && !isMarked ? this.#setMark(update) : update());
    await datasets.register(id);
    await restoreSegments(this.target, record);
  }
}
