import { newInstanceId } from "../../base/instance.ts";
import { ignore } from "../../base/wait.ts";
import { kindOf } from "../kind.ts";
import { type DatasetRecord, parseRecord } from "../record/record.ts";
import { restoreSegments, seedFromSnapshot, type Target } from "./target.ts";

/** How long a publisher keeps a dataset after its last publish. */
export const KEPT_MS = 300_000;
const MARK_AGAIN_MS = 60_000;

/**
 * What a publisher keeps of a dataset between calls. It follows no announcements, so it reads the
 * record before each write. If Redis has gone back meanwhile, the memory puts back what was lost.
 */
export class PublishTarget<T = unknown> {
  readonly target: Target<T>;
  /** The target belongs to this service's writer of the dataset, which keeps it up to date. */
  readonly #isWriters: boolean;
  #mark: { publisher: string; at: number } | undefined;
  #lookedAt = -Infinity;

  constructor(target: Target<T>, isWriters: boolean) {
    this.target = target;
    this.#isWriters = isWriters;
  }

  /** How long ago the record was last read. */
  get ageMs(): number {
    return this.target.context.clock.monotonic() - this.#lookedAt;
  }

  /** Whether a record with no value may be filled from memory. For a publisher, only `look` decides that. */
  get repairsAtAnyTime(): boolean {
    return this.#isWriters;
  }

  /** Reads the record, and forgets a dataset that was removed. */
  async look(): Promise<void> {
    const { context: { backend: { datasets }, id, clock, seeds }, memory } = this.target;
    const stored = await datasets.read(id).then((bytes) => ({ bytes, record: parseRecord(bytes) }))
      // A garbled record is overwritten by the claim.
      .catch((error) =>
        error.code === "DAMAGED" ? { bytes: undefined, record: {} } : Promise.reject(error)
      );
    this.#lookedAt = clock.monotonic();
    if (!this.#isWriters && !await this.#isSameDataset(stored.record)) await this.forget();
    memory.announced(stored.bytes);
    if (!stored.bytes && seeds) await seedFromSnapshot(this.target);
    if (!stored.bytes && memory.known.latest) await this.#putBack();
  }

  /** Puts back what Redis has lost, without waiting for the next publish. */
  async repair(): Promise<void> {
    await this.look();
    if (this.target.memory.known.latest) await this.#putBack();
  }

  /** Call it after a commit. */
  async markAsHeld(): Promise<void> {
    const { backend, id, clock, dataset } = this.target.context;
    // A plain value is not put back after a wipe: its next publish needs nothing of it.
    if (this.#isWriters || !kindOf(dataset).hasSegments) return;
    if (this.#mark && clock.monotonic() - this.#mark.at < MARK_AGAIN_MS) return;
    const publisher = this.#mark?.publisher ?? newInstanceId();
    await backend.datasets.markPublisher(id, publisher, MARK_AGAIN_MS + KEPT_MS);
    this.#mark = { publisher, at: clock.monotonic() };
  }

  async forget(): Promise<void> {
    const { context: { backend, id }, content, memory } = this.target;
    const mark = this.#mark;
    this.#mark = undefined;
    memory.forget();
    content.compactor?.stop();
    if (mark) await backend.datasets.unmarkPublisher(id, mark.publisher).catch(ignore);
  }

  async #isSameDataset({ origin, latest, plan }: DatasetRecord): Promise<boolean> {
    const { context: { backend, id }, memory: { known } } = this.target;
    if (origin && known.origin) return origin.id === known.origin.id;
    if (latest || plan || !known.latest) return true;
    // There is no record. If our mark is gone too, that was a wipe, and not `bg.remove`.
    return !!this.#mark && !await backend.datasets.hasPublisherMark(id, this.#mark.publisher);
  }

  async #putBack(): Promise<void> {
    const { context: { backend, id }, memory } = this.target;
    await memory.update(() => undefined);
    await backend.datasets.register(id);
    await restoreSegments(this.target);
    if (this.#mark) this.#mark.at = -Infinity;
    await this.markAsHeld();
  }
}
