import { hasCode, LastgoodError } from "../../base/errors.ts";
import { encodeName } from "../../base/name.ts";
import { show } from "../../base/text.ts";
import { ignore, sleep } from "../../base/wait.ts";
import type { Context } from "../context.ts";
import { type DatasetName, idOf, nameOf, toDataset } from "../dataset.ts";
import { kindOf } from "../kind.ts";
import { type Change, MAX_CARRIED_BYTES, RecordUpdater } from "../record/updater.ts";
import {
  type DatasetRecord,
  entriesOf,
  nextStamp,
  parseRecord,
  withoutCheckpoint,
} from "../record/record.ts";
import { pinnedEntry, servedEntry } from "../record/served.ts";
import {
  type LoadRequest,
  noWriter,
  type RefreshResult,
  requestLoad,
  resultOf,
} from "../record/request.ts";
import { type DatasetStatus, statusOf } from "../record/status.ts";
import { backendSource } from "../backend_feed.ts";
import { readersBehind } from "./readers.ts";

/** One stored version of a dataset. */
export interface HistoryEntry {
  /** What `bg.pin`, `bg.get` and `bg.diff` take. */
  version: number;
  /** Milliseconds since the Unix epoch. */
  publishedAt: number;
  /** As stored, so after compression. */
  bytes: number;
  /** For a table: how many rows it has, and how many differ from the version before. */
  rows?: number;
  /** For a table: how many keys the version before did not have. */
  added?: number;
  /** For a table: how many keys had another row in the version before. */
  changed?: number;
  /** For a table: how many keys of the version before are gone. */
  removed?: number;
}

/** What any process in the namespace can see of datasets, and do to them. */
export class Operator {
  readonly #context: Context;

  constructor(context: Context) {
    this.#context = context;
  }

  /** A plain key stands for its only schema version. */
  async resolve(target: DatasetName | string): Promise<string> {
    const dataset = toDataset(target);
    if (typeof target !== "string") return idOf(dataset);
    const ids = (await this.#context.backend.datasets.list(encodeName(target)))
      .filter((id) => nameOf(id).key === target);
    if (ids.length === 0) throw notFound(idOf(dataset));
    if (ids.length === 1) return ids[0];
    const versions = ids.map((id) => nameOf(id).schemaVersion).map((v) => v ? show(v) : "none");
    throw new LastgoodError(
      "AMBIGUOUS",
      `Cannot tell which ${show(target)} is meant: name its schemaVersion (${versions.join(", ")})`,
    );
  }

  /** Like `resolve`, but gives a writer that is starting, or repairing a wipe, time to show up. */
  async resolveWritten(target: DatasetName | string): Promise<string> {
    const { backend, clock } = this.#context;
    const deadline = clock.monotonic() + backend.absenceMs;
    while (true) {
      try {
        return await this.resolve(target);
      } catch (error) {
        if (!hasCode(error, "NOT_FOUND")) throw error;
        if (clock.monotonic() >= deadline) throw noWriter(idOf(toDataset(target)));
        await sleep(clock, 100);
      }
    }
  }

  async status(): Promise<DatasetStatus[]> {
    const { backend: { datasets, now } } = this.#context;
    return await Promise.all((await datasets.list("")).map(async (id) => {
      try {
        const [record, writers, readers] = await Promise.all([
          this.#read(id),
          datasets.writers(id),
          datasets.countReaders(id).catch(() => 0),
        ]);
        const notes = readers > 0 ? await datasets.readerNotes(id).catch(() => []) : [];
        const status = statusOf(id, record, now(), { writers: writers.length, readers });
        return { ...status, ...readersBehind(notes, record, now()) };
      } catch (error) {
        // One unreadable dataset must not hide the others.
        if (!hasCode(error, "DAMAGED", "UNSUPPORTED")) throw error;
        const lastError = { code: error.code, message: error.message, at: now() };
        return { ...statusOf(id, {}, now()), lastError };
      }
    }));
  }

  async history(id: string): Promise<HistoryEntry[]> {
    return entriesOf(existing(id, await this.#read(id)))
      .map(({ version, publishedAt, bytes, table }) => ({ version, publishedAt, bytes, ...table }));
  }

  /** The version before the one that is served. */
  async previous(id: string): Promise<number> {
    const record = existing(id, await this.#read(id));
    const entry = entriesOf(record).find(({ version }) => version < servedEntry(record)!.version);
    if (entry) return entry.version;
    throw new LastgoodError(
      "NOT_FOUND",
      `Cannot go back: ${show(nameOf(id).key)} has no earlier version`,
    );
  }

  async refresh(id: string, request: LoadRequest): Promise<RefreshResult> {
    return resultOf(await requestLoad(this.#context, id, request));
  }

  async pin(id: string, version: number): Promise<void> {
    const segments = await this.#segmentsOf(id, version);
    await this.#update(id, (record, stamp) => {
      const entries = entriesOf(record);
      const entry = entries.find((each) => each.version === version);
      if (!entry) {
        const kept = entries.map((each) => each.version).join(", ") || "none";
        const message = `Cannot pin ${
          show(nameOf(id).key)
        } to ${version}: its versions are ${kept}`;
        throw new LastgoodError("NOT_FOUND", message);
      }
      const carry = entry.bytes <= MAX_CARRIED_BYTES ? version : undefined;
      return {
        record: { ...record, pin: { stamp, entry: withoutCheckpoint(entry) } },
        intact: entry,
        segments,
        carry,
      };
    });
  }

  /** Written even without a pin in the record, since mirrors may hold one that a wipe took. */
  unpin(id: string): Promise<void> {
    return this.#update(id, (record, stamp) => ({ record: { ...record, pin: { stamp } } }));
  }

  setPaused(id: string, paused: boolean): Promise<void> {
    return this.#update(
      id,
      (record, stamp) => ({ record: { ...record, pause: { stamp, paused } } }),
    );
  }

  async remove(id: string): Promise<void> {
    const { backend, snapshots } = this.#context;
    const { plan, pin, table, claim } = await this.#read(id).then(
      (record) => existing(id, record),
      (error) => {
        if (hasCode(error, "DAMAGED", "UNSUPPORTED")) return {} as DatasetRecord;
        throw error;
      },
    );
    const inUse = (): Error =>
      new LastgoodError("IN_USE", `Cannot remove ${show(nameOf(id).key)}: a writer is still alive`);
    if ((await backend.datasets.writers(id)).length > 0) throw inUse();
    // The schedule goes first: were we to die in between, the record would still say where it is.
    await (await backend.scheduler()).remove(id, plan?.group);
    // Announce an unpin first, or pinned mirrors would ignore a later dataset of this name. The
    // record names no latest version, so they keep the value that they have.
    // Publishers that follow the dataset take that record as its end, and will not put it back.
    if (pinnedEntry({ pin }) || claim) {
      await this.#update(id, (_, stamp) => ({ record: { table, plan, pin: pin && { stamp } } }));
    }
    // Listed first, so that the parts of a table that is published right afterwards are left alone.
    const segments = await backend.datasets.parts.list(id);
    if (!await backend.datasets.remove(id)) throw inUse();
    await backend.datasets.parts.drop(id, segments);
    await snapshots?.remove(id).catch((error) =>
      hasCode(error, "READ_ONLY") || Promise.reject(error)
    );
  }

  /** The commit checks that they are all there, as it checks the version's own bytes. */
  async #segmentsOf(id: string, version: number): Promise<Change["segments"]> {
    const kind = kindOf(await this.#read(id));
    const bytes = kind.hasSegments && await this.#context.backend.datasets.fetch(id, version);
    return bytes ? kind.segmentsIn(bytes).segments : [];
  }

  async #read(id: string): Promise<DatasetRecord> {
    return parseRecord(await this.#context.backend.datasets.read(id));
  }

  async #update(
    id: string,
    decide: (record: DatasetRecord, stamp: number) => Change,
  ): Promise<void> {
    const { backend } = this.#context;
    const { record: updated } = await new RecordUpdater(backend.datasets, id)
      .update((record) => decide(existing(id, record), nextStamp(record, backend.now())));
    if (!updated.plan) await this.#saveSnapshot(id, updated).catch(ignore);
  }

  /** A dataset that is only published to has no writer that would carry a pin to the snapshots. */
  async #saveSnapshot(id: string, record: DatasetRecord): Promise<void> {
    const { backend: { datasets }, snapshots } = this.#context;
    const entry = servedEntry(record);
    const bytes = snapshots && entry && await datasets.fetch(id, entry.version);
    if (bytes) {
      snapshots.save(id, {
        entry,
        bytes,
        pin: record.pin,
        origin: record.origin,
        source: backendSource(datasets, id),
      });
    }
  }
}

function existing(id: string, record: DatasetRecord): DatasetRecord {
  if (Object.keys(record).length === 0) throw notFound(id);
  return record;
}

function notFound(id: string): LastgoodError {
  const { key, schemaVersion } = nameOf(id);
  const version = schemaVersion === undefined ? "" : ` with schemaVersion ${show(schemaVersion)}`;
  return new LastgoodError(
    "NOT_FOUND",
    `Cannot find a dataset ${show(key)}${version} in this namespace`,
  );
}
