import { types } from "node:util";
import { LastgoodError } from "../../../../base/errors.ts";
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
import { isTable, type TableVersion } from "../../../../table/version.ts";
import { notModified } from "../../loader/not_modified.ts";
import {
  accept,
  type Content,
  type Draft,
  type DraftOptions,
  type Encoded,
  sameAs,
  Unreadable,
} from "../content.ts";
import { compact } from "./compaction.ts";
import { Delta } from "./delta.ts";
import { StoredParts } from "./stored_parts.ts";
import { readKey } from "../../../table/definition.ts";

const SAMPLE_ROWS = 8;

/** The table that a new version follows. */
interface Base {
  /** What user code is given. */
  readonly previous?: TableVersion;
  readonly table?: Table<unknown>;
  /** Set if a delta can be built on it. Under another codec, secret or `key`, every row is stored again. */
  readonly usable?: StoredValue;
}

/** Makes the versions of a table: it turns rows into segments. */
export class TableContent implements Content<unknown> {
  readonly context: DatasetContext;
  readonly segments: StoredParts;
  readonly unreadable: Unreadable;
  /** The last version that was decoded, from which the next costs only what changed. */
  #loaded: LoadedTable | undefined;
  /** What the last load produced. It takes the place of `#loaded` once it proves to be published. */
  #produced: LoadedTable | undefined;

  constructor(context: DatasetContext) {
    this.context = context;
    this.segments = new StoredParts(context);
    this.unreadable = new Unreadable(context);
  }

  async draft(
    held: StoredValue | undefined,
    options: DraftOptions<unknown>,
  ): Promise<Draft<unknown>> {
    const previous = held && await this.#load(held);
    const table = previous?.toTable();
    const isOurs = table && this.context.serializer.recognizes(held!.entry.hash) &&
      this.#hasOurKeys(table);
    const usable = isOurs ? held : undefined;
    return {
      usable,
      previous: () => table,
      encode: async (loaded) => {
        if (!usable && (loaded === notModified || isChanges(loaded))) throw nothingToChange(!!held);
        return await this.#encode(loaded, { previous, table, usable }, options);
      },
    };
  }

  async canRead(held: StoredValue): Promise<boolean> {
    return !!await this.#load(held);
  }

  usesUp(given: unknown): boolean {
    if (isChanges(given)) return this.usesUp(given.put) || this.usesUp(given.remove);
    return isSequence(given) &&
      !(Array.isArray(given) || types.isSet(given) || types.isMap(given) || isTable(given));
  }

  async #encode(
    loaded: unknown,
    { previous, table, usable }: Base,
    options: DraftOptions<unknown>,
  ): Promise<Encoded> {
    const { validate, signal, stamp } = options;
    if (usable && (loaded === notModified || loaded === table)) return sameAs(usable);
    const delta = await this.#compare(loaded, {
      from: usable && previous,
      previous,
      stamp,
      signal,
    });
    if (usable && delta.isEmpty) {
      if (validate) await accept(validate, table, table);
      return sameAs(usable);
    }

    const { manifest, segments, bytes } = await this.#append(usable, delta, options);
    // Read back as a reader would, so that nothing is published that our own schema would refuse.
    const data = await this.#read({ bytes, segments }, signal);
    if (validate) await accept(validate, data.toTable(), table);
    this.#produced = { version: stamp, data };
    const storedBytes = fromNothing(manifest).reduce((sum, each) => sum + each.storedBytes, 0);
    const summary = { table: { rows: data.size, bytes: storedBytes, ...delta.counts } };
    return {
      hash: this.context.serializer.hashOfTable(data.digest, data.size),
      pack: () => Promise.resolve({ bytes, segments, summary }),
    };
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
    options: DraftOptions<unknown>,
  ): Promise<{ manifest: Manifest; segments: SegmentParts; bytes: Uint8Array }> {
    const { serializer } = this.context;
    const { rows, bytes, digest } = delta;
    const { segment, parts } = await delta.writer.finish(onto?.entry.version ?? 0, options.stamp);
    const all = new Map(onto?.segments).set(segment.id, parts);
    const old = onto && parseManifest(onto.bytes).manifest;
    const chain = old
      ? { base: old.base, deltas: [...old.deltas, segment] }
      : { base: segment, deltas: [] };
    const manifest = await compact(serializer, { rows, bytes, digest, ...chain }, all, options);
    return {
      manifest,
      segments: new Map(segmentsOf(manifest).map(({ id }) => [id, all.get(id)!])),
      bytes: await packManifest(serializer, manifest, manifest.deltas.length > 0 ? parts : []),
    };
  }

  /** Resolves to nothing if the table cannot be read. */
  async #load(held: StoredValue): Promise<TableVersion | undefined> {
    const { version } = held.entry;
    if (this.#produced?.version === version) this.#loaded = this.#produced;
    this.#produced = undefined;
    try {
      const data = await this.#read(held);
      this.#loaded = { version, data };
      this.unreadable.clear();
      return data;
    } catch (error) {
      return this.unreadable.note(version, error);
    }
  }

  #read(
    { bytes, segments }: Omit<StoredValue, "entry">,
    signal?: AbortSignal,
  ): Promise<TableVersion> {
    return loadTable(this.context, {
      bytes,
      source: ({ id }) => Promise.resolve(segments.get(id)!),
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
