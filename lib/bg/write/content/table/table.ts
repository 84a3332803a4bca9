import { types } from "node:util";
import { LastgoodError } from "../../../../base/errors.ts";
import { show } from "../../../../base/text.ts";
import { abortable } from "../../../../base/wait.ts";
import type { Table } from "../../../../table/table.ts";
import { isTable } from "../../../../table/version.ts";
import type { DatasetContext } from "../../../context.ts";
import type { StoredValue } from "../../../record/record.ts";
import { isChanges, isSequence } from "../../../table/changes.ts";
import { partsAtHand } from "../../../table/download.ts";
import { fromNothing, packManifest, parseManifest, segmentsOf } from "../../../table/manifest.ts";
import { notModified } from "../../loader/not_modified.ts";
import {
  accept,
  type Content,
  type Draft,
  type DraftOptions,
  type Encoded,
  type Packed,
  sameAs,
  Unreadable,
} from "../content.ts";
import { Compactor } from "./compactor.ts";
import { Delta } from "./delta.ts";
import { type Previous, PreviousTable } from "./previous_table.ts";
import { StoredParts } from "./stored_parts.ts";

/** The table that a new version follows. */
interface Base {
  readonly previous?: Previous;
  /** What user code is given. */
  readonly table?: Table<unknown>;
  /** Set if a delta can be built on it. Under another codec, secret or `key`, every row is stored again. */
  readonly usable?: StoredValue;
}

/** Makes the versions of a table: it turns rows into segments. */
export class TableContent implements Content<unknown> {
  readonly context: DatasetContext;
  readonly segments: StoredParts;
  readonly unreadable: Unreadable;
  readonly compactor: Compactor;
  readonly #previous: PreviousTable;
  #isWarm = false;

  constructor(context: DatasetContext) {
    this.context = context;
    this.segments = new StoredParts(context);
    this.unreadable = new Unreadable(context);
    this.compactor = new Compactor(context, this.segments);
    this.#previous = new PreviousTable(context, this.unreadable);
  }

  async draft(
    held: StoredValue | undefined,
    options: DraftOptions<unknown>,
  ): Promise<Draft<unknown>> {
    const previous = held && await this.#previous.load(held, options.needsPrevious, options.signal);
    if (held) await this.#prefetchOnce(held, options.signal);
    const table = previous?.hasRows ? previous.data.toTable() : undefined;
    const isOurs = previous?.hasOurKeys && this.context.serializer.recognizes(held!.entry.hash);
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

  async warmUp(held: StoredValue, needsPrevious: boolean, signal: AbortSignal): Promise<void> {
    await this.#previous.load(held, needsPrevious, signal);
    await this.#prefetchOnce(held, signal);
  }

  async canRead(held: StoredValue, signal: AbortSignal): Promise<boolean> {
    return !!await this.#previous.load(held, true, signal);
  }

  usesUp(given: unknown): boolean {
    if (isChanges(given)) return this.usesUp(given.put) || this.usesUp(given.remove);
    return isSequence(given) &&
      !(Array.isArray(given) || types.isSet(given) || types.isMap(given) || isTable(given));
  }

  /** A process that writes only once can take up a finished merge only if it waits for it. */
  async #prefetchOnce(held: StoredValue, signal: AbortSignal): Promise<void> {
    if (this.#isWarm) return;
    this.#isWarm = true;
    await abortable(signal, this.compactor.prefetch(held));
  }

  async #encode(
    loaded: unknown,
    { previous, table, usable }: Base,
    options: DraftOptions<unknown>,
  ): Promise<Encoded> {
    const { validate, signal, stamp, needsPrevious: needsRows } = options;
    if (usable && (loaded === notModified || (table && loaded === table))) return sameAs(usable);
    const rows = { from: usable && previous!.data, previous: previous?.data };
    const delta = await this.#compare(loaded, { ...rows, stamp, signal });
    if (usable && delta.isEmpty) {
      if (validate) await accept(validate, table, table);
      return sameAs(usable);
    }

    const packed = await this.#append(usable, delta, options);
    const { data } = await this.#previous.readBack(stamp, packed, {
      from: previous,
      needsRows,
      signal,
    });
    if (validate) await accept(validate, data.toTable(), table);
    return {
      hash: this.context.serializer.hashOfTable(data.digest, data.size),
      pack: () => Promise.resolve(packed),
    };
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
  ): Promise<Packed> {
    const { serializer, dataset } = this.context;
    const { rows, bytes, digest } = delta;
    const { segment, parts } = await delta.writer.finish(onto?.entry.version ?? 0, options.stamp);
    const old = onto && parseManifest(onto.bytes).manifest;
    const chain = old
      ? { base: old.base, deltas: [...old.deltas, segment], merging: old.merging }
      : { base: segment, deltas: [] };
    const key = typeof dataset.table!.key === "string" ? dataset.table!.key : undefined;
    const all = new Map(onto?.segments).set(segment.id, parts);
    const { manifest, adopted, written } = await this.compactor
      .compact({ rows, bytes, digest, ...chain, key }, all, options);

    const segments = new Map(
      segmentsOf(manifest).map(({ id }) => [id, partsAtHand(id, [all, adopted, written])!]),
    );
    const storedBytes = fromNothing(manifest).reduce((sum, each) => sum + each.storedBytes, 0);
    return {
      bytes: await packManifest(serializer, manifest, manifest.deltas.length > 0 ? parts : []),
      segments,
      fresh: new Map([...segments].filter(([id]) => id === segment.id || written.has(id))),
      summary: { table: { rows, bytes: storedBytes, ...delta.counts } },
    };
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
