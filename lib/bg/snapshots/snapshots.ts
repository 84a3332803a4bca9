import type { Clock } from "../../base/clock.ts";
import { rootOf } from "../../base/name.ts";
import type { Reporter } from "../../observe/reporter.ts";
import type { Store } from "../../stores/store.ts";
import type { Feed } from "../feed.ts";
import { DatasetSnapshot, type SnapshotContext } from "./dataset_snapshot.ts";
import type { Note, Snapshot } from "./format.ts";
import { timedStore } from "./timed_store.ts";

/** Keeps the last good values of a service's datasets in a Store. */
export class Snapshots {
  readonly #context: SnapshotContext;
  readonly #datasets = new Map<string, DatasetSnapshot>();

  /** `feedOf` is where a value is fetched again, if the store has lost it. */
  constructor(
    store: Store,
    namespace: string,
    clock: Clock,
    reporter: Reporter,
    feedOf: (id: string) => Feed,
  ) {
    this.#context = {
      store: timedStore(store, clock),
      root: rootOf(namespace),
      clock,
      reporter,
      feedOf,
    };
  }

  /** Never rejects: a snapshot that cannot be read is reported, and counts as missing. */
  load(id: string): Promise<Snapshot | undefined> {
    return this.#of(id).load();
  }

  /** Says what `load` would give, without its bytes. Resolves to nothing if only `load` can tell. */
  peek(id: string): Promise<Note | undefined> {
    return this.#of(id).peek();
  }

  /** Saves in the background. `bytes` may be left out if this version was handed in before. */
  save(id: string, snapshot: Note & Partial<Snapshot>): void {
    this.#of(id).save(snapshot);
  }

  /** Has the snapshot written again if it gets lost, as `save` does. */
  lookAfter(id: string): void {
    this.#of(id).lookAfter();
  }

  /** Resolves once what has been handed in is saved, or has failed to be. */
  async flush(id: string): Promise<void> {
    await this.#datasets.get(id)?.flush();
  }

  async remove(id: string): Promise<void> {
    const snapshot = this.#of(id);
    await snapshot.close();
    this.#datasets.delete(id);
    await snapshot.remove();
  }

  /** Saves what is still unsaved. */
  async close(): Promise<void> {
    await Promise.all([...this.#datasets.values()].map((each) => each.close()));
  }

  #of(id: string): DatasetSnapshot {
    if (!this.#datasets.has(id)) this.#datasets.set(id, new DatasetSnapshot(this.#context, id));
    return this.#datasets.get(id)!;
  }
}
