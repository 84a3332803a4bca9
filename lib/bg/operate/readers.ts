import { type ReaderNote, REPORT_TTL_MS, type SeenNote } from "../../backend/dataset_store.ts";
import { VANISHED_MS } from "../record/reader_note.ts";
import { type DatasetRecord, entriesOf } from "../record/record.ts";
import { servedEntry } from "../record/served.ts";
import type { DatasetStatus } from "../record/status.ts";

/** Time to download and decode a version, and to report it. */
const GRACE_MS = 10_000;
/** A reader that finds nothing new renews its note only this often. */
const NOTE_AGE_MS = 10_000;
const MAX_REFUSALS = 5;

/** Why a reader is behind, if it is: with its reason if it refused the last version that it tried, and without if it is overdue. */
export function lagOf(
  note: ReaderNote,
  record: DatasetRecord,
  now: number,
): { refusal?: string } | undefined {
  const served = servedEntry(record);
  const { version, push, dueAt = Infinity, refusal } = note;
  if (!served) return undefined;
  // One that rejects the version, and has none to go back to, still holds it.
  if (version === served.version) {
    return refusal?.version === version ? { refusal: refusal.message } : undefined;
  }
  if (version === record.pin?.rollout?.version) return undefined;
  // Not only of the served version: where versions come faster than reports, it is never that one.
  if (refusal) return { refusal: refusal.message };
  const next = entriesOf(record).findLast((entry) => entry.version > version) ?? served;
  const outdatedAt = Math.max(record.pin?.since ?? record.pin?.stamp ?? 0, next.publishedAt);
  const overdue = now > outdatedAt + GRACE_MS && (push || now > dueAt + NOTE_AGE_MS + GRACE_MS);
  return overdue ? {} : undefined;
}

export function isPresent({ seenAt, hasLeft }: SeenNote, now: number): boolean {
  return !hasLeft && now - seenAt <= VANISHED_MS;
}

/** `listed` is how many readers Redis lists. That includes those of 0.1.0, which leave no notes. */
export function readersOf(
  listed: number,
  notes: SeenNote[],
  record: DatasetRecord,
  now: number,
): Pick<DatasetStatus, "readers" | "readersBehind" | "readersLost" | "refusals"> {
  const vanished = notes.filter((note) => !note.hasLeft && !isPresent(note, now));
  const lost = vanished.filter(({ version, taking = version }) =>
    taking === servedEntry(record)?.version
  );
  const stillListed = vanished.filter(({ seenAt }) => now - seenAt < REPORT_TTL_MS);
  const lags = notes.filter((note) => isPresent(note, now)).flatMap((note) =>
    lagOf(note, record, now) ?? []
  );
  const counts = new Map<string, number>();
  for (const { refusal } of lags) if (refusal) counts.set(refusal, (counts.get(refusal) ?? 0) + 1);
  const refusals = [...counts].map(([message, count]) => ({ message, count }));
  return {
    readers: Math.max(0, listed - stillListed.length),
    readersLost: lost.length,
    readersBehind: lags.length,
    refusals: refusals.sort((a, b) => b.count - a.count).slice(0, MAX_REFUSALS),
  };
}
