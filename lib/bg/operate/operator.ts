import { hasCode, LastgoodError, messageOf } from "../../base/errors.ts";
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
  type Entry,
  nextStamp,
  parseRecord,
} from "../record/record.ts";
import { fallbacksOf, pinnedEntry, servedEntry, wasServed } from "../record/served.ts";
import {
  type LoadRequest,
  noWriter,
  type RefreshResult,
  requestLoad,
  resultOf,
} from "../record/request.ts";
import type { DatasetStatus } from "../record/status.ts";
import { type Moment, pinTo, promote, reject, unpin } from "../rollout/transitions.ts";
import { backendSource } from "../backend_feed.ts";
import { type HistoryEntry, historyEntryOf, inspect, type Inspection } from "./inspection.ts";

/** What any process in the namespace can see of datasets, and do to them. */
export class Operator {
  readonly #context: Context;
  readonly #saw: (id: string, record: DatasetRecord) => void;

  /** `saw` is given each record that an action has changed. */
  constructor(context: Context, saw: (id: string, record: DatasetRecord) => void) {
    this.#saw = saw;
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
    return await this.#statuses(await this.#context.backend.datasets.list(""));
  }

  /** Of the datasets that readers are waiting for, such as one whose key is misspelt. */
  async wantedStatus(): Promise<DatasetStatus[]> {
    const ids = await this.#context.backend.datasets.wanted().catch(() => []);
    return (await this.#statuses(ids)).filter(({ readers }) => readers > 0);
  }

  inspect(id: string): Promise<Inspection> {
    return inspect(this.#context.backend, id);
  }

  async history(id: string): Promise<HistoryEntry[]> {
    return entriesOf(existing(id, await this.#read(id))).map(historyEntryOf);
  }

  #statuses(ids: string[]): Promise<DatasetStatus[]> {
    return Promise.all(ids.map(async (id) => (await this.inspect(id)).status));
  }

  /** The version before the one that is served. */
  async previous(id: string): Promise<number> {
    const record = existing(id, await this.#read(id));
    const entry = entriesOf(record).find((each) =>
      each.version < servedEntry(record)!.version && wasServed(record, each)
    );
    if (entry) return entry.version;
    throw new LastgoodError(
      "NOT_FOUND",
      `Cannot go back: ${show(nameOf(id).key)} has no earlier version`,
    );
  }

  async refresh(id: string, request: LoadRequest): Promise<RefreshResult> {
    return resultOf(await requestLoad(this.#context, id, request));
  }

  /** Asks for a load, and does not wait for it. */
  async requestRefresh(id: string): Promise<void> {
    if ((await this.#context.backend.datasets.writers(id)).length === 0) throw noWriter(id);
    await this.#update(id, (record, { now }) => {
      const isPending = (record.request?.stamp ?? 0) > (record.run?.stamp ?? 0);
      return {
        record: isPending ? record : { ...record, request: { stamp: nextStamp(record, now) } },
      };
    });
  }

  async pin(id: string, version: number): Promise<void> {
    const segments = await this.#segmentsOf(id, version);
    await this.#update(id, (record, moment) => {
      const entry = stored(id, record, version, "pin");
      return { record: pinTo(record, entry, moment), ...serving(entry), segments };
    });
  }

  /** Written even without a pin in the record, since mirrors may hold one that a wipe took. */
  unpin(id: string): Promise<void> {
    return this.#update(id, (record, moment) => ({ record: unpin(record, moment) }));
  }

  promote(id: string, seen?: number): Promise<void> {
    return this.#update(id, (record, moment) => {
      const latest = stored(id, record, record.latest?.version, "promote");
      return { record: promote(withLatest(record, seen), moment), ...serving(latest) };
    });
  }

  /** Resolves to the version that it withdrew, by default the served one. */
  async reject(id: string, given: number | undefined, why?: string): Promise<number> {
    const reason = messageOf(why || "It was rejected by an operator");
    // Fixed first, or two operators at once would go back two versions.
    const first = existing(id, await this.#read(id));
    const { version } = stored(id, first, given ?? servedEntry(first)?.version, "reject");
    await this.#update(id, (record, moment) => {
      const [entry, served] = [stored(id, record, version, "reject"), servedEntry(record)!];
      if (entry.hash !== served.hash) {
        return { record: reject(record, entry, undefined, reason, moment) };
      }
      const [fallback] = fallbacksOf(record, served);
      if (fallback) {
        return { record: reject(record, entry, fallback, reason, moment), ...serving(fallback) };
      }
      const message = `Cannot reject version ${version} of ${
        show(nameOf(id).key)
      }: no earlier version is stored to go back to`;
      throw new LastgoodError("NOT_FOUND", message);
    });
    return version;
  }

  setPaused(id: string, paused: boolean): Promise<void> {
    return this.#update(
      id,
      (record, { now }) => ({
        record: { ...record, pause: { stamp: nextStamp(record, now), paused } },
      }),
    );
  }

  async remove(id: string): Promise<void> {
    const { backend, snapshots } = this.#context;
    const { plan, pin, table, claim, origin } = await this.#read(id).then(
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
      await this.#update(
        id,
        (record, { now }) => ({
          record: {
            table,
            plan,
            removed: origin?.id,
            pin: pin && { stamp: nextStamp(record, now) },
          },
        }),
      );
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
    decide: (record: DatasetRecord, moment: Moment) => Change,
  ): Promise<void> {
    const { backend, leaseMs } = this.#context;
    const { record: updated } = await new RecordUpdater(backend.datasets, id)
      .update((record) => decide(existing(id, record), { now: backend.now(), leaseMs }));
    this.#saw(id, updated);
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

function stored(
  id: string,
  record: DatasetRecord,
  version: number | undefined,
  verb: string,
): Entry {
  const entries = entriesOf(record);
  const entry = entries.find((each) => each.version === version);
  if (entry) return entry;
  const kept = entries.map((each) => each.version).join(", ") || "none";
  const which = version === undefined ? "" : `${verb === "pin" ? " to" : " version"} ${version}`;
  throw new LastgoodError(
    "NOT_FOUND",
    `Cannot ${verb} ${show(nameOf(id).key)}${which}: its versions are ${kept}`,
  );
}

/** For a change after which readers take this version: it must be intact, and travels along if it is small. */
function serving(entry: Entry): Pick<Change, "intact" | "carry"> {
  return { intact: entry, carry: entry.bytes <= MAX_CARRIED_BYTES ? entry.version : undefined };
}

/** `seen` is the latest version as it was shown to the operator, who must not release another by accident. */
function withLatest(record: DatasetRecord, seen: number | undefined): DatasetRecord {
  if (seen === undefined || seen === record.latest?.version) return record;
  throw new LastgoodError(
    "REJECTED",
    `Version ${seen} is not the latest any more. Look at the new one first`,
  );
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
