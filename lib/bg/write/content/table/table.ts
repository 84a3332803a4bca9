import { types } from "node:util";
import { hasCode, LastgoodError } from "../../../../base/errors.ts";
import { show } from "../../../../base/text.ts";
import { abortable } from "../../../../base/wait.ts";
import { TableSet } from "../../../../table/table_set.ts";
import { isTable, type SingleVersion } from "../../../../table/version.ts";
import type { DatasetContext } from "../../../context.ts";
import type { StoredValue, TableSummary } from "../../../record/record.ts";
import { isChanges, isSequence } from "../../../table/changes.ts";
import { partsAtHand } from "../../../table/download.ts";
import {
  fromNothing,
  type Manifest,
  packManifest,
  parseManifest,
  segmentsOf,
} from "../../../table/manifest.ts";
import { keyFieldsOf, membersOf } from "../../../table/members.ts";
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
import { Comparison } from "./comparison.ts";
import { Delta } from "./delta.ts";
import { byTable } from "./given.ts";
import { type Previous, PreviousTable } from "./previous_table.ts";
import { StoredParts } from "./stored_parts.ts";

/** The table that a new version follows. */
interface Base {
  readonly exists: boolean;
  readonly previous?: Previous;
  /** What user code is given. */
  readonly table?: unknown;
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
    const table = previous?.hasRows ? previous.data.toValue() : undefined;
    const isOurs = previous?.hasOurKeys && this.context.serializer.recognizes(held!.entry.hash);
    const usable = isOurs ? held : undefined;
    return {
      usable,
      previous: () => table,
      encode: (loaded) =>
        this.#encode(loaded, { exists: !!held, previous, table, usable }, options),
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
    if (this.context.dataset.table!.tables && isObjectOfTables(given)) {
      return Object.values(given).some((rows) => !isObjectOfTables(rows) && this.usesUp(rows));
    }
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
    base: Base,
    options: DraftOptions<unknown>,
  ): Promise<Encoded> {
    const { previous, table, usable } = base;
    const { validate, signal, stamp, needsPrevious: needsRows } = options;
    if (usable && (loaded === notModified || (table && loaded === table))) return sameAs(usable);
    const delta = await this.#compare(loaded, base, options);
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
    if (validate) await accept(validate, data.toValue(), table);
    const { table: figures } = packed.summary;
    const summary = data instanceof TableSet
      ? { table: { ...figures!, ...summaryOf(data, parseManifest(packed.bytes).manifest) } }
      : packed.summary;
    return {
      hash: this.context.serializer.hashOfTable(data.digest, data.size),
      pack: () => Promise.resolve({ ...packed, summary }),
    };
  }

  async #compare(
    loaded: unknown,
    { previous, usable, exists }: Base,
    { stamp, signal }: DraftOptions<unknown>,
  ): Promise<Delta> {
    const { context } = this;
    const [data, members] = [previous?.data, membersOf(context)];
    const given = byTable(loaded, context.dataset.table!, { exists, data, isUsable: !!usable });
    const delta = new Delta(context, usable && data, stamp);
    for (const [name, rows] of given) {
      const stored = data instanceof TableSet
        ? data.tables.get(name)
        : data as SingleVersion | undefined;
      const compared = {
        name: name || undefined,
        member: members.get(name)!,
        from: usable && stored,
        previous: stored,
        outputs: this.#previous.outputs,
      };
      if (compared.member.packed) delta.packed.add(name);
      if (name && !(usable && (data as TableSet).names.includes(name))) delta.addName(name);
      await new Comparison(context, delta, compared, signal).run(rows).catch((error) => {
        throw name && hasCode(error, "REJECTED", "UNENCODABLE", "TOO_LARGE")
          ? new LastgoodError(error.code, `In the table ${show(name)}: ${error.message}`, {
            cause: error,
          })
          : error;
      });
    }
    return delta;
  }

  /** With nothing to append to, the delta has every row, and becomes the base. */
  async #append(
    onto: StoredValue | undefined,
    delta: Delta,
    options: DraftOptions<unknown>,
  ): Promise<Packed> {
    const { serializer } = this.context;
    const { rows, bytes, digest } = delta;
    const { segment, parts } = await delta.writer.finish(onto?.entry.version ?? 0, options.stamp);
    const old = onto && parseManifest(onto.bytes).manifest;
    const chain = old
      ? { base: old.base, deltas: [...old.deltas, segment], merging: old.merging }
      : { base: segment, deltas: [] };
    const key = keyFieldsOf(this.context);
    const names = [...new Set([...old?.packed ?? [], ...delta.packed])];
    const packed = names.length > 0 ? names : undefined;
    const all = new Map(onto?.segments).set(segment.id, parts);
    const { manifest, adopted, written } = await this.compactor
      .compact({ rows, bytes, digest, ...chain, key, packed }, all, options);

    const segments = new Map(
      segmentsOf(manifest).map(({ id }) => [id, partsAtHand(id, [all, adopted, written])!]),
    );
    const storedBytes = fromNothing(manifest).reduce((sum, each) => sum + each.storedBytes, 0);
    return {
      bytes: await packManifest(serializer, manifest, manifest.deltas.length > 0 ? parts : []),
      segments,
      fresh: new Map([...segments].filter(([id]) => id === segment.id || written.has(id))),
      summary: {
        table: {
          rows,
          bytes: storedBytes,
          ...delta.counts,
          ...packed && { packed: true, packedBytes: manifest.base.packedBytes },
        },
      },
    };
  }
}

function summaryOf(
  data: TableSet,
  { packed = [] }: Manifest,
): Pick<TableSummary, "tables" | "rows" | "members"> {
  const members = data.names.map((name) => ({
    name,
    rows: data.tables.get(name)?.size ?? 0,
    ...packed.includes(name) && { packed: true as const },
  }));
  return { tables: true, rows: data.size - members.length, members };
}

function isObjectOfTables(given: unknown): given is object {
  return typeof given === "object" && given !== null && !isChanges(given) && !isSequence(given);
}
