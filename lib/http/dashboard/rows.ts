// Turns what is known of a dataset into what the page shows. All are pure functions.
import type { ReaderReport, SeenNote } from "../../backend/dataset_store.ts";
import { formatDuration } from "../../base/duration.ts";
import { placeOf } from "../../base/instance.ts";
import { printable } from "../../base/text.ts";
import { idOf, labelOf } from "../../bg/dataset.ts";
import { conditionsOf } from "../../bg/operate/conditions.ts";
import type { Inspection } from "../../bg/operate/inspection.ts";
import { isPresent, lagOf } from "../../bg/operate/readers.ts";
import { RENEW_MS } from "../../bg/record/reader_note.ts";
import { type DatasetRecord, entriesOf, type Entry } from "../../bg/record/record.ts";
import { bakedAt } from "../../bg/record/rollout.ts";
import { fallbacksOf, isPinnedByOperator, servedEntry, wasServed } from "../../bg/record/served.ts";
import type { Detail, Reader, Rollout, Row, Version } from "./data.ts";

/** `clean` makes a message fit to show. */
export interface Viewing {
  readonly now: number;
  clean(message: string): string;
}

const READERS_AT_FIRST = 50;
const STANDINGS: Reader["standing"][] = ["lost", "behind", "differs", "trying", "current"];

export function rowOf(inspection: Inspection, viewing: Viewing): Row {
  const [{ status, record: { run, plan, pin }, notes }, { now, clean }] = [inspection, viewing];
  const { lastError, version = 0, rollout } = status;
  const cleaned = <T extends { message: string }>(each: T): T => ({
    ...each,
    message: clean(each.message),
  });
  const trial = rollout?.state === "running" ? rollout.version : undefined;
  // The run of a worker that died never ends.
  const isLoading = run && !run.ended && status.writers > 0 &&
    now - run.startedAt < (plan?.timeoutMs ?? Infinity);
  return {
    ...status,
    id: idOf(status),
    name: printable(labelOf(status)),
    conditions: conditionsOf(status),
    loadingSince: isLoading ? run.startedAt : undefined,
    inputs: status.inputs?.map(printable),
    readersElsewhere:
      notes.filter((note) =>
        isAlive(note, { pin }, now) && ![version, trial].includes(note.version)
      )
        .length,
    errors: status.errors.map(cleaned),
    refusals: status.refusals.map(cleaned),
    lastError: lastError && cleaned(lastError),
    rollout: rolloutOf(inspection, viewing),
  };
}

function rolloutOf(
  { status, record: { pin, policy }, notes }: Inspection,
  { now, clean }: Viewing,
): Rollout | undefined {
  if (!status.rollout) return undefined;
  const { version, reason, steps } = status.rollout;
  const { rollout: running, halt } = pin!;
  const holders = notes.filter((note) => isAlive(note, { pin }, now) && note.version === version);
  const sizes = (running ?? policy?.rollout)?.steps.map(String) ?? [];
  const common = {
    ...status.rollout,
    reason: reason && clean(reason),
    sizes: sizes.length === steps ? sizes : [],
    holders: holders.length,
  };
  if (!running) {
    return {
      ...common,
      haltedAt: halt!.at,
      reader: halt!.reader && printable(placeOf(halt!.reader)),
    };
  }
  const heldAt = holders.reduce(
    (last, { trial }) => Math.max(last, trial?.heldAt ?? 0),
    running.stepAt,
  );
  const stepEndsAt = bakedAt(running, heldAt);
  return {
    ...common,
    stepEndsAt,
    endsAt: Math.max(now, stepEndsAt) + (steps - running.step - 1) * running.bakeMs,
  };
}

/** `listed` also has the readers of release 0.1.0, which leave no note. */
export function detailOf(
  { status, record, notes }: Inspection,
  { writers, listed, allReaders }: {
    writers: string[];
    listed: ReaderReport[];
    allReaders: boolean;
  },
  viewing: Viewing,
): Detail {
  const served = servedEntry(record);
  const noted = new Set(notes.map(({ reader }) => reader));
  const unnoted = listed.filter(({ reader }) => !noted.has(reader)).map((each) => ({
    ...each,
    push: true,
    seenAt: viewing.now,
  }));
  const readers = [...notes.filter(({ hasLeft }) => !hasLeft), ...unnoted]
    .map((note) => readerOf(note, record, viewing))
    .sort((a, b) =>
      STANDINGS.indexOf(a.standing) - STANDINGS.indexOf(b.standing) ||
      (a.name + a.id < b.name + b.id ? -1 : 1)
    );
  const holdings = new Map<number, number>();
  for (const { version, standing } of readers) {
    if (standing !== "lost") holdings.set(version, (holdings.get(version) ?? 0) + 1);
  }
  return {
    id: idOf(status),
    history: entriesOf(record).map((entry) => versionOf(entry, record)),
    fallback: served && fallbacksOf(record, served)[0]?.version,
    workers: writers.map((writer) => printable(placeOf(writer))).sort(),
    readers: allReaders ? readers : readers.slice(0, READERS_AT_FIRST),
    holdings: [...holdings].map(([version, count]) => ({ version, count })).sort((a, b) =>
      b.version - a.version
    ),
    readerCount: readers.length,
  };
}

function readerOf(note: SeenNote, record: DatasetRecord, { now, clean }: Viewing): Reader {
  const { reader, version, push, dueAt, seenAt, trial } = note;
  const as = (standing: Reader["standing"], reason?: string): Reader => ({
    id: reader,
    name: printable(placeOf(reader)),
    version,
    standing,
    reason,
  });
  const silence = `It has not reported for ${formatDuration(now - seenAt)}`;
  if (!isAlive(note, record, now)) return as("lost", `${silence}, so it has died or is frozen`);
  const lag = lagOf(note, record, now);
  const failure = lag?.refusal ??
    (trial && trial.id === record.pin?.rollout?.id ? trial.failure : undefined);
  if (failure !== undefined) return as("behind", clean(failure));
  if (version === record.pin?.rollout?.version) return as("trying");
  if (version === (servedEntry(record)?.version ?? 0)) return as("current");
  const next = dueAt === undefined
    ? "only on request"
    : `next in ${formatDuration(Math.max(0, dueAt - now))}`;
  const why = !push
    ? `It has push: false, and looks ${next}`
    : now - seenAt > RENEW_MS / 5
    ? `${silence}, so it may be frozen`
    : "It is still taking the version";
  return as(lag ? "behind" : "differs", why);
}

/** A roll-out finds a reader dead some seconds before its note is old enough to say so. */
function isAlive(note: SeenNote, { pin }: DatasetRecord, now: number): boolean {
  const { reader, version, at = 0 } = pin?.halt ?? {};
  const hasVanished = note.reader === reader && note.version === version && note.seenAt < at &&
    note.trial?.failure === undefined;
  return isPresent(note, now) && !hasVanished;
}

function versionOf(entry: Entry, record: DatasetRecord): Version {
  const { version, publishedAt, bytes, table } = entry;
  const { rows, added, changed, removed, members, packedBytes } = table ?? {};
  return {
    version,
    publishedAt,
    bytes: table?.bytes ?? bytes,
    standing: standingOf(entry, record),
    ...table && { rows, added, changed, removed, packedBytes, tables: members && [...members] },
  };
}

function standingOf(entry: Entry, record: DatasetRecord): Version["standing"] {
  const [{ version }, { pin, latest }] = [entry, record];
  if (version === servedEntry(record)!.version) {
    return isPinnedByOperator(record) ? "pinned" : "serving";
  }
  if (version === pin?.rollout?.version) return "rolling out";
  if (wasServed(record, entry)) return "kept";
  if (version === pin?.halt?.version && pin.halt.steps > 0) return "halted";
  return version === latest?.version && !pin?.blocked?.includes(entry.hash)
    ? "waiting"
    : "withdrawn";
}
