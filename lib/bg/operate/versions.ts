import { checkInteger, checkOptions } from "../../base/check.ts";
import { LastgoodError } from "../../base/errors.ts";
import { show } from "../../base/text.ts";
import type { Codec } from "../../codec/codec.ts";
import { unwrap } from "../../codec/envelope.ts";
import type { DatasetContext } from "../context.ts";
import { type Dataset, defineDataset, nameOf } from "../dataset.ts";
import { checkKind } from "../kind.ts";
import { parseReadOptions } from "../read/options.ts";
import { prepare, type Prepared } from "../read/prepare.ts";
import { type DatasetRecord, entriesOf, type Entry, parseRecord } from "../record/record.ts";
import { servedEntry } from "../record/served.ts";
import { anyTablesLike } from "../table/tables_definition.ts";
import { backendSource } from "../backend_feed.ts";
import type { LoadedTable } from "../table/loader.ts";
import type { Diff, Selection } from "./diff.ts";

/** Options for `bg.diff`. */
export interface DiffOptions {
  /** Default: the version before `to`. */
  from?: number;
  /** Default: the latest version. */
  to?: number;
  /** The most entries to list. Default 100. */
  limit?: number;
}

/** Reads stored versions of one dataset, with no mirror. */
export class Versions {
  readonly #context: DatasetContext;
  readonly #contextOf: (dataset: Dataset<unknown>) => DatasetContext;
  readonly #forDisplay: boolean;

  /** `forDisplay` takes whichever of our codecs the value names, and so checks no signature. */
  constructor(
    contextOf: (dataset: Dataset<unknown>) => DatasetContext,
    id: string,
    { dataset, forDisplay = false }: { dataset?: Dataset<unknown>; forDisplay?: boolean },
  ) {
    const { key, schemaVersion } = nameOf(id);
    this.#context = contextOf(dataset ?? defineDataset(key, { schemaVersion }));
    this.#contextOf = contextOf;
    this.#forDisplay = forDisplay;
  }

  async get(options: { version?: number } = {}): Promise<unknown> {
    checkOptions("bg.get()", options, ["version"]);
    const record = await this.#record();
    return (await this.#load(this.#entry(record, options.version, servedEntry(record)))).value;
  }

  async diff(options: DiffOptions = {}): Promise<Diff> {
    return (await this.compare(options)).diff;
  }

  /** The same, with the versions that the defaults stood for, and whether any between them may have been dropped. */
  async compare(
    options: DiffOptions,
    more?: Omit<Selection, "limit">,
  ): Promise<{ from: number; to: number; hasGap: boolean; diff: Diff }> {
    checkOptions("bg.diff()", options, ["from", "to", "limit"]);
    const limit = checkInteger("limit", options.limit ?? 100, 0);
    const record = await this.#record();
    const to = this.#entry(record, options.to, record.latest);
    const from = this.#entry(
      record,
      options.from,
      entriesOf(record).find(({ version }) => version < to.version),
    );
    // The later version of a table is built from the earlier, and shares the rows that are the same.
    const [earlier, later] = from.version < to.version ? [from, to] : [to, from];
    const first = await this.#load(earlier);
    const second = await this.#load(
      later,
      first.data && { version: earlier.version, data: first.data },
    );
    const [before, after] = (earlier === from ? [first, second] : [second, first]).map((
      { value },
    ) => value);
    const { diffTables, diffValues } = await import("./diff.ts");
    const diff = to.table
      ? diffTables(before, after, { ...more, limit })
      : diffValues(before, after, { ...more, limit });
    // Past the history, a version is kept only for a pin or a roll-out.
    const recent = record.earlier?.slice(0, record.plan?.history) ?? [];
    const hasGap = earlier !== later && !recent.some(({ version }) => version === earlier.version);
    return { from: from.version, to: to.version, hasGap, diff };
  }

  async #record(): Promise<DatasetRecord> {
    return parseRecord(await this.#context.backend.datasets.read(this.#context.id));
  }

  #entry(record: DatasetRecord, version: number | undefined, byDefault: Entry | undefined): Entry {
    const entries = entriesOf(record);
    if (version !== undefined) checkInteger("a version", version, 0);
    const entry = version === undefined
      ? byDefault
      : entries.find((each) => each.version === version);
    if (entry) return entry;
    const wanted = version === undefined
      ? entries.length > 0 ? "an earlier version" : "a value"
      : `version ${version}`;
    const kept = entries.map((each) => each.version).join(", ") || "none";
    throw new LastgoodError(
      "NOT_FOUND",
      `Cannot find ${wanted} of ${show(this.#context.name.key)}: its versions are ${kept}`,
    );
  }

  async #load(entry: Entry, from?: LoadedTable): Promise<Prepared> {
    const { backend: { datasets }, id, name: { key, schemaVersion }, dataset: given } =
      this.#context;
    const bytes = await datasets.fetch(id, entry.version);
    if (!bytes) {
      throw new LastgoodError(
        "NOT_FOUND",
        `Version ${entry.version} of ${show(key)} is no longer stored`,
      );
    }
    // A plain key or definition can read either kind.
    if (given.table) checkKind(this.#context, entry);
    const codec = this.#forDisplay ? await displayCodecOf(bytes) : given.codec;
    const dataset = entry.table && !given.table
      ? anyTablesLike(key, { schemaVersion, codec }, entry.table)
      : codec === given.codec
      ? given
      : defineDataset(key, { schemaVersion, codec });
    const context = this.#contextOf(dataset as Dataset<unknown>);
    return await prepare(context, parseReadOptions({ freeze: false }), {
      bytes,
      source: backendSource(datasets, id),
      from,
      mayKeepBase: true,
    });
  }
}

/** The stored header names the codec, so the ones that come with lastgood need no flag. */
export async function displayCodecOf(stored: Uint8Array): Promise<Codec | undefined> {
  const { bytesCodec, jsonCodec, msgpackCodec } = await import("../../codec/mod.ts");
  const { inspectionCodec } = await import("../../codec/superjson/superjson.ts");
  const { codec } = unwrap(stored);
  return [inspectionCodec(), jsonCodec(), msgpackCodec(), bytesCodec()].find(({ name }) =>
    name === codec
  );
}
