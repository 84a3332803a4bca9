// What operators are told of one dataset.
import type { Backend } from "../../backend/backend.ts";
import type { SeenNote } from "../../backend/dataset_store.ts";
import { hasCode } from "../../base/errors.ts";
import { type DatasetRecord, type Entry, parseRecord } from "../record/record.ts";
import { type DatasetStatus, statusOf } from "../record/status.ts";
import { readersOf } from "./readers.ts";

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

/** A status, with what it was made from. */
export interface Inspection {
  readonly status: DatasetStatus;
  readonly record: DatasetRecord;
  readonly notes: SeenNote[];
}

export async function inspect({ datasets, now }: Backend, id: string): Promise<Inspection> {
  try {
    const [record, writers, listed, notes] = await Promise.all([
      datasets.read(id).then(parseRecord),
      datasets.writers(id),
      datasets.countReaders(id).catch(() => 0),
      datasets.readerNotes(id).catch(() => []),
    ]);
    const status = {
      ...statusOf(id, record, now(), writers.length),
      ...readersOf(listed, notes, record, now()),
    };
    return { status, record, notes };
  } catch (error) {
    // One unreadable dataset must not hide the others.
    if (!hasCode(error, "DAMAGED", "UNSUPPORTED")) throw error;
    const lastError = { code: error.code, message: error.message, at: now() };
    return { status: { ...statusOf(id, {}, now()), lastError }, record: {}, notes: [] };
  }
}

export function historyEntryOf({ version, publishedAt, bytes, table }: Entry): HistoryEntry {
  if (!table) return { version, publishedAt, bytes };
  const { rows, added, changed, removed } = table;
  return { version, publishedAt, bytes: table.bytes, rows, added, changed, removed };
}
