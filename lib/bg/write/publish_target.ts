import type { Watcher } from "../../backend/dataset_store.ts";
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

/**
 * What a publisher keeps of a dataset between calls. If Redis has gone back meanwhile, this memory
 * puts back what was lost. A table is followed as a standby writer follows it, so that what is put
 * back is the latest. So is a dataset with roll-outs. Any other is not put back after a wipe.
 */
export class PublishTarget<T = unknown> {
  readonly target: Target<T>;
  /** The target belongs to this service's writer of the dataset, which keeps it up to date. */
  readonly isWriters: boolean;
  #mark: { publisher: string; at: number } | undefined;
  #unwatch: (() => void) | undefined;
  #lookedAt = -Infinity;

  constructor(target: Target<T>, isWriters: boolean) {
    this.target = target;
    this.isWriters = isWriters;
  }

  /** Reads the record, and forgets a dataset that was removed. */
  async look(): Promise<void> {
    const { context: { backend: { datasets }, id, clock, seeds }, memory } = this.target;
    const { bytes, record } = await datasets.read(id)
      .then((bytes) => ({ bytes, record: parseRecord(bytes) }))
      // A garbled record is overwritten by the claim.
      .catch((error) =>
        hasCode(error, "DAMAGED")
          ? { bytes: undefined, record: {} as DatasetRecord }
          : Promise.reject(error)
      );
    this.#lookedAt = clock.monotonic();
    if (!this.isWriters && !await this.#isSameDataset(record)) await this.forget();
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
    const { context: { backend: { datasets, isEmbedded }, id, clock, dataset }, memory } =
      this.target;
    const isNeededAgain = kindOf(dataset).hasSegments || memory.known.policy?.rollout;
    if (this.isWriters || isEmbedded || !memory.values.latest || !isNeededAgain) return;

    if (this.#mark && clock.monotonic() - this.#mark.at < MARK_AGAIN_MS) return;
    this.#unwatch ??= datasets.watch(id, {
      announced: this.#announced,
      resync: () => this.look().catch(ignore),
    });
    const mark = { publisher: this.#mark?.publisher ?? newInstanceId(), at: clock.monotonic() };
    await datasets.markPublisher(id, mark.publisher, MARK_AGAIN_MS + KEPT_MS);
    // It may have been forgotten meanwhile.
    if (this.#unwatch as unknown) this.#mark = mark;
    else await datasets.unmarkPublisher(id, mark.publisher);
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

  async #isSameDataset({ origin, latest }: DatasetRecord): Promise<boolean> {
    const { context: { backend, id }, memory: { known } } = this.target;
    if (!known.latest || (origin && origin.id === known.origin?.id)) return true;
    // An older value means that Redis has gone back, and a newer one that the dataset was made anew.
    if (latest) return latest.stamp <= known.latest.stamp || (!origin && !known.origin);
    // There is no value. If our mark is gone too, that was a wipe, and not `bg.remove`.
    return !!this.#mark && !await backend.datasets.hasPublisherMark(id, this.#mark.publisher);
  }

  async #putBack(): Promise<void> {
    const { context: { backend, id }, memory } = this.target;
    // Not `memory.stored`, which a read that was sent before the commit can set back.
    const { record } = await memory.update(() => undefined);
    await backend.datasets.register(id);
    await restoreSegments(this.target, record);
    if (this.#mark) this.#mark.at = -Infinity;
    await this.markAsHeld();
  }
}
