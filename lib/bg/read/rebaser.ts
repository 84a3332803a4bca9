// A packed table is a base, and on top of it the rows that have changed since, as ordinary objects.
// To keep those few, a mirror moves to the writer's next base:
// 1. It takes a version whose manifest names a new base. It gets there by deltas, as always.
// 2. In the background, it loads that same version again, from the new base.
// 3. Meanwhile it may take later versions. Their changes are copied onto the result, from memory.
// 4. The result replaces the table that the mirror holds. Their rows are equal, so nobody is told.
import { hasCode, toError } from "../../base/errors.ts";
import { backoff, coalesce } from "../../base/wait.ts";
import type { TableVersion } from "../../table/version.ts";
import { sourceOf } from "../table/download.ts";
import { replayChanges } from "../table/editing.ts";
import { isOnEarlierBase, loadTable, type TableLoad } from "../table/loader.ts";
import type { MirrorContext } from "./context.ts";
import type { ReadSettings } from "./options.ts";

const RETRY_MS = { first: 500, max: 60_000 };

/** What a rebaser needs of its mirror. */
export interface Holder {
  data(): TableVersion | undefined;
  /** Whether a version is being prepared, perhaps still on the earlier base. */
  isBusy(): boolean;
  replace(data: TableVersion): void;
  checkOpen(): void;
}

type Stored = Pick<TableLoad, "bytes"> & Partial<Pick<TableLoad, "source">>;

export class Rebaser<T> {
  readonly #context: MirrorContext<T>;
  readonly #settings: ReadSettings<T>;
  readonly #holder: Holder;
  /** The held version, while it is on an earlier base than its manifest names. */
  #behind: Stored & { data: TableVersion } | undefined;
  /** One version on both bases. */
  #loaded: { old: TableVersion; moved: TableVersion } | undefined;
  #isLoading = false;
  #retry = { failures: 0, at: -Infinity };

  constructor(context: MirrorContext<T>, settings: ReadSettings<T>, holder: Holder) {
    this.#context = context;
    this.#settings = settings;
    this.#holder = holder;
  }

  /** The mirror has swapped in a version. Without `source`, its parts are in the feed. */
  took(stored: Stored | undefined): void {
    const data = this.#holder.data();
    this.#behind = stored && data && isOnEarlierBase(data, stored.bytes)
      ? { ...stored, data }
      : undefined;
    this.resume();
  }

  /** Does in the background what is due, such as another try after a failure. */
  resume(): void {
    if (this.#loaded) return void this.finish();
    if (!this.#behind || this.#isLoading) return;
    if (this.#context.clock.monotonic() >= this.#retry.at) this.#load(this.#behind);
  }

  /** Steps 3 and 4, if step 2 is done. Under a stream of changes, the mirror waits for this between two. */
  finish(): Promise<void> | undefined {
    return this.#loaded && this.#catchUp();
  }

  async #load({ bytes, source, data }: Stored & { data: TableVersion }): Promise<void> {
    const [context, { indexes, freeze }] = [this.#context, this.#settings];
    const check = (): void => this.#holder.checkOpen();
    source ??= sourceOf((segment, index) => (check(), context.feed.part(segment, index)));
    this.#isLoading = true;
    try {
      const load = { bytes, source, from: { version: 0, data }, indexes, freeze, check };
      this.#loaded = { old: data, moved: await context.inContext(() => loadTable(context, load)) };
      this.#retry.failures = 0;
    } catch (error) {
      this.#failed(error);
    }
    this.#isLoading = false;
    await this.finish();
  }

  readonly #catchUp = coalesce(async () => {
    const [context, held] = [this.#context, this.#holder.data()!];
    if (!this.#loaded) return;
    const { old, moved } = this.#loaded;
    try {
      // A mirror that had to load a version from nothing is on that version's base already.
      const data = held.baseId === old.baseId
        ? await context.inContext(() =>
          replayChanges(context, this.#settings.indexes, { from: old, to: held, onto: moved })
        )
        : undefined;
      // A version that was being prepared has come in meanwhile, and `took` will call again.
      if (this.#holder.data() !== held) return;
      if (data) this.#holder.replace(data);
      // That version would undo the move, and the base would have to be loaded all over again.
      if (this.#holder.isBusy()) return;
    } catch (error) {
      this.#failed(error);
    }
    this.#loaded = undefined;
    this.took(this.#behind);
  });

  /** The mirror's table is still right, only larger than it need be. */
  #failed(error: unknown): void {
    const { clock, reporter, name } = this.#context;
    const { first, max } = RETRY_MS;
    this.#retry.at = clock.monotonic() + backoff(++this.#retry.failures, first, max);
    if (hasCode(error, "NOT_FOUND", "UNAVAILABLE", "TIMEOUT", "CLOSED")) return;
    reporter.emit({ type: "mirror:error", ...name, error: toError(error) });
  }
}
