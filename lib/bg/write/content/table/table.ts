import { LastgoodError, toError } from "../../../../base/errors.ts";
import { show } from "../../../../base/text.ts";
import type { DatasetContext } from "../../../context.ts";
import type { StoredValue } from "../../../record/record.ts";
import { isChanges, isSequence } from "../../../table/changes.ts";
import { type LoadedTable, loadTable } from "../../../table/loader.ts";
import {
  fromNothing,
  type Manifest,
  packManifest,
  parseManifest,
  type SegmentParts,
  segmentsOf,
} from "../../../table/manifest.ts";
import type { Table } from "../../../../table/table.ts";
import type { TableVersion } from "../../../../table/version.ts";
import { notModified } from "../../loader/not_modified.ts";
import { accept, contextWith, type EncodedValue, type Job, type Producer } from "../content.ts";
import { compact } from "./compaction.ts";
import { Delta } from "./delta.ts";
import { readKey } from "../../../table/definition.ts";

const SAMPLE_ROWS = 8;

/** Runs the user's code for a table, and turns its rows into segments. Nothing is uploaded yet. */
export class TableProducer implements Producer<unknown> {
  readonly context: DatasetContext;
  /** The last version that was decoded, from which the next costs only what changed. */
  #loaded: LoadedTable | undefined;
  /** What the last load produced. It takes the place of `#loaded` once it proves to be published. */
  #produced: LoadedTable | undefined;
  #unreadable: number | undefined;

  constructor(context: DatasetContext) {
    this.context = context;
  }

  async produce(held: StoredValue | undefined, job: Job<unknown>): Promise<EncodedValue> {
    const { serializer } = this.context;
    const { load, validate, signal, stamp } = job;
    const previous = held && await this.#load(held);
    const table = previous?.toTable();
    // Under another codec, secret or `key`, every row has to be stored again.
    const from = table && serializer.recognizes(held!.entry.hash) && this.#hasOurKeys(table)
      ? previous
      : undefined;
    signal.throwIfAborted();
    const loaded = await load(contextWith(signal, () => table), from && held);
    signal.throwIfAborted();

    if (!from && (loaded === notModified || isChanges(loaded))) throw nothingToChange(!!held);
    if (from && (loaded === notModified || loaded === table)) return { hash: held!.entry.hash };
    const delta = await this.#compare(loaded, { from, previous, stamp, signal });
    if (from && delta.isEmpty) {
      if (validate) await accept(validate, table, table);
      return { hash: held!.entry.hash };
    }

    const { manifest, segments, bytes } = await this.#append(from && held, delta, job);
    // Read back as a reader would, so that nothing is published that our own schema would refuse.
    const data = await this.#read({ bytes, segments }, signal);
    if (validate) await accept(validate, data.toTable(), table);
    this.#produced = { version: stamp, data };
    const storedBytes = fromNothing(manifest).reduce((sum, each) => sum + each.storedBytes, 0);
    return {
      hash: serializer.hashOfTable(data.digest, data.size),
      table: { bytes, segments, summary: { rows: data.size, bytes: storedBytes, ...delta.counts } },
    };
  }

  async canRead(held: StoredValue): Promise<boolean> {
    return !!await this.#load(held);
  }

  isUnreadable({ entry }: StoredValue): boolean {
    return entry.version === this.#unreadable;
  }

  /** Judged by a sample, since it is asked on every load. */
  #hasOurKeys(table: Table<unknown>): boolean {
    let left = SAMPLE_ROWS;
    try {
      for (const [key, row] of table) {
        if (readKey(this.context.dataset.table!, row) !== key) return false;
        if (--left === 0) break;
      }
      return true;
    } catch {
      return false;
    }
  }

  async #compare(
    loaded: unknown,
    options: Omit<ConstructorParameters<typeof Delta>[1], "isFull">,
  ): Promise<Delta> {
    const delta = new Delta(this.context, { ...options, isFull: !isChanges(loaded) });
    if (isChanges(loaded)) {
      await delta.put(loaded.put);
      await delta.remove(loaded.remove);
    } else if (isSequence(loaded)) {
      await delta.put(loaded);
      await delta.removeTheRest();
    } else {
      const given = typeof loaded === "string" ? "text" : show(loaded);
      const message =
        `Cannot use ${given} as the rows of a table: expected an iterable, or changes()`;
      throw new LastgoodError("REJECTED", message);
    }
    delta.checkSize();
    return delta;
  }

  /** With nothing to append to, the delta has every row, and becomes the base. */
  async #append(
    onto: StoredValue | undefined,
    delta: Delta,
    job: Job<unknown>,
  ): Promise<{ manifest: Manifest; segments: SegmentParts; bytes: Uint8Array }> {
    const { serializer } = this.context;
    const { rows, bytes, digest } = delta;
    const { segment, parts } = await delta.writer.finish(onto?.entry.version ?? 0, job.stamp);
    const all = new Map(onto?.segments).set(segment.id, parts);
    const old = onto && parseManifest(onto.bytes).manifest;
    const chain = old
      ? { base: old.base, deltas: [...old.deltas, segment] }
      : { base: segment, deltas: [] };
    const manifest = await compact(serializer, { rows, bytes, digest, ...chain }, all, job);
    return {
      manifest,
      segments: new Map(segmentsOf(manifest).map(({ id }) => [id, all.get(id)!])),
      bytes: await packManifest(serializer, manifest, manifest.deltas.length > 0 ? parts : []),
    };
  }

  /** Loading must go on if this fails, or a table from an earlier release could never be replaced. */
  async #load(held: StoredValue): Promise<TableVersion | undefined> {
    const { reporter, name } = this.context;
    const { version } = held.entry;
    if (this.#produced?.version === version) this.#loaded = this.#produced;
    this.#produced = undefined;
    try {
      const data = await this.#read(held);
      this.#loaded = { version, data };
      this.#unreadable = undefined;
      return data;
    } catch (error) {
      this.#unreadable = version;
      reporter.emit({ type: "writer:error", ...name, error: toError(error) });
    }
  }

  #read(
    { bytes, segments }: Omit<StoredValue, "entry">,
    signal?: AbortSignal,
  ): Promise<TableVersion> {
    return loadTable(this.context, {
      bytes,
      source: ({ id }) => Promise.resolve(segments!.get(id)!),
      from: this.#loaded,
      freeze: true,
      check: () => signal?.throwIfAborted(),
    });
  }
}

function nothingToChange(isStored: boolean): LastgoodError {
  return isStored
    ? new LastgoodError(
      "REJECTED",
      "Cannot build on the stored table, which has another codec, secret, key or schema: give all the rows",
    )
    : new LastgoodError(
      "NOT_FOUND",
      "Cannot change a table that is not stored yet: give all the rows",
    );
}
