import type { Checksum } from "../../backend/dataset_store.ts";
import { bytesOf, textOf } from "../../base/bytes.ts";
import { crc32 } from "../../base/platform.ts";
import { damaged, unsupported } from "../../codec/envelope.ts";
import type { Schedule } from "../../base/schedule.ts";
import type { SegmentParts } from "../table/manifest.ts";
import type { LoadError } from "./errors.ts";
import type { PinDetails, Policy } from "./rollout.ts";

/**
 * All that is known of a dataset but its values. Each part carries a stamp, so two records can be
 * merged by taking the later of each part. That is how writers undo a wipe.
 */
export interface DatasetRecord {
  /** Set for a table or several. Their formats are 2 to 4, which earlier releases neither read nor overwrite. */
  readonly table?: true | { readonly tables: true };
  /** Random, and set with the first record. It tells this dataset from one of the same name in another fleet. */
  readonly origin?: {
    readonly stamp: number;
    readonly id: string;
    /** The ids that the dataset has had before a wipe. */
    readonly formerIds?: readonly string[];
    /** A checksum of the address at which its maker reached Redis. */
    readonly place: number;
    /** Only in a client's snapshot. A signature covers it, and a client learns it from its feed. */
    readonly namespace?: string;
  };
  readonly latest?: Entry;
  /** Newest first. */
  readonly earlier?: readonly Entry[];
  /** Without an entry it is an unpin, which has to be recorded to outrank the pin. */
  readonly pin?: Pin;
  /** Without `rollout`, it records that the policy was cleared. */
  readonly policy?: { readonly stamp: number; readonly rollout?: Policy };
  readonly pause?: { readonly stamp: number; readonly paused: boolean };
  readonly plan?: Plan;
  /** Asks for a load with a later stamp. A `full` one is given no checkpoint. */
  readonly request?: { readonly stamp: number; readonly full?: true };
  /** For a dataset with inputs: when the first of them turns stale. Counts only if the plan has inputs. */
  readonly derived?: {
    readonly stamp: number;
    readonly staleAt: number;
    /** Grows with all that its writer knew of the inputs, so that one that lags cannot overwrite it. */
    readonly progress: number;
  };
  /** Reserves a stamp for a `bg.publish`, which is no load and so leaves `run` and `outcome` alone. */
  readonly claim?: {
    readonly stamp: number;
    /** Set if Redis would not take the value. */
    readonly error?: { readonly code: string; readonly message: string; readonly at: number };
  };
  /** When a process last put back a lost value or pin. Another may soon put back a later one. */
  readonly restored?: { readonly stamp: number };
  /** Only in the last record of a dataset, which `bg.remove` announces: the id of its origin. */
  readonly removed?: string;
  /** The last load that began. */
  readonly run?: Run;
  /** The last load that ended. */
  readonly outcome?: Outcome;
  /** A part of its own, so that it outlasts the next success, and a writer of release 0.1.0. */
  readonly errors?: { readonly stamp: number; readonly list: readonly LoadError[] };
}

export interface Pin extends PinDetails {
  readonly stamp: number;
  readonly entry?: Entry;
}

export interface Entry extends Checksum {
  /** The stamp of the last load that gave this content. It is what orders entries. */
  readonly stamp: number;
  /** Of the content before compression. */
  readonly hash: string;
  readonly bytes: number;
  readonly publishedAt: number;
  readonly confirmedAt: number;
  /** Came from a snapshot, and no load has confirmed it since. */
  readonly seeded?: true;
  /** The loader's note, as JSON. It is part of the entry so that it can never run ahead of the value. */
  readonly checkpoint?: string;
  /** With a checkpoint or inputs: when the last accepted load began that built on neither. */
  readonly fullAt?: number;
  /** Set for a version of a table, whose stored value is a manifest. */
  readonly table?: TableSummary;
  /**
   * For a change that was published: it was applied to the first version of a pair, and became the
   * second. A few earlier pairs follow. A mirror that holds a version in between has seen a lost change.
   */
  readonly gaps?: readonly (readonly [from: number, to: number])[];
  /** The stamp of the load that derived it. It differs from `stamp` once something else has confirmed the value. */
  readonly derivedAt?: number;
  /** A checksum of the source text of the loader that derived it. */
  readonly derivedBy?: number;
  /** For several tables: those that the last loader declared. Its checkpoint says nothing of any other. */
  readonly loaded?: readonly string[];
  /** What the value was derived from. */
  readonly inputs?: InputVersions;
}

export interface TableSummary {
  /** Set for several tables. The figures are then for all of them. */
  readonly tables?: true;
  /** For several tables: those that have been given. */
  readonly members?: readonly { name: string; rows: number; packed?: true }[];
  /** Set if any table is packed. Then the record's format is 4. */
  readonly packed?: true;
  /** About how much memory the packed rows take in a reader. */
  readonly packedBytes?: number;
  readonly rows: number;
  /** Of the parts that a new reader downloads. */
  readonly bytes: number;
  /** Against the version before. */
  readonly added: number;
  readonly changed: number;
  readonly removed: number;
}

/** By the ids of their datasets. The stamp says since when that version is served, by a pin too. */
export type InputVersions = Readonly<Record<string, readonly [version: number, stamp: number]>>;

/** A value with the entry that describes it. */
export interface StoredValue {
  readonly entry: Entry;
  readonly bytes: Uint8Array;
  /** Every segment that the bytes name. A plain value names none. */
  readonly segments: SegmentParts;
}

export interface Plan {
  readonly stamp: number;
  readonly writer: string;
  readonly group?: string;
  readonly schedule: Schedule;
  /** Unset if there is none, or if release 0.1.0 made the plan. */
  readonly timeoutMs?: number;
  readonly history?: number;
  /** The ids of the datasets that this one is derived from. */
  readonly inputs?: readonly string[];
}

export interface Run {
  readonly stamp: number;
  readonly startedAt: number;
  readonly attempt: number;
  /** Set from the start, so that a load whose process dies is retried like one that failed. */
  readonly retryAt?: number;
  readonly ended?: true;
  readonly inputs?: InputVersions;
}

export interface Outcome {
  readonly stamp: number;
  readonly result?: { readonly version: number; readonly changed: boolean };
  readonly error?: { readonly code: string; readonly message: string };
  /** The source has asked for no load before this time. Only a refresh overrides that. */
  readonly holdUntil?: number;
  /** This load and those before it, newest first. */
  readonly recent: readonly (readonly [endedAt: number, durationMs: number, failed: 0 | 1])[];
}

const FORMAT = 1;
const TABLE_FORMAT = 2;
const TABLES_FORMAT = 3;
const PACKED_FORMAT = 4;
const PARTS = [
  "latest",
  "pin",
  "pause",
  "plan",
  "request",
  "run",
  "outcome",
  "errors",
  "derived",
  "claim",
  "origin",
  "policy",
] as const;

/** A number past everything in the record. Taken from the time, so it survives the record's loss. */
export function nextStamp(record: DatasetRecord, now: number): number {
  return Math.max(Math.floor(now), ...PARTS.map((part) => (record[part]?.stamp ?? 0) + 1));
}

/** Returns `record` itself unless `other` has a later part. History always comes from `record`. */
export function merge(record: DatasetRecord, other: DatasetRecord): DatasetRecord {
  const rank = (part?: { stamp: number; ended?: true }): number =>
    part ? part.stamp + (part.ended ? 0.5 : 0) : 0;
  const later = PARTS.filter((part) => rank(other[part]) > rank(record[part]));
  if (later.length === 0) return record;
  return { ...record, ...Object.fromEntries(later.map((part) => [part, other[part]])) };
}

/** Every stored version, newest first. */
export function entriesOf({ latest, earlier = [], pin }: DatasetRecord): Entry[] {
  const byVersion = new Map<number, Entry>();
  for (const entry of [pin?.entry, ...earlier, latest]) {
    if (entry) byVersion.set(entry.version, entry);
  }
  return [...byVersion.values()].sort((a, b) => b.version - a.version);
}

/** For a pin or the history, where only the latest entry's checkpoint and gaps would ever be used. */
export function withoutCheckpoint(
  { checkpoint: _, fullAt: _at, gaps: _gaps, loaded: _loaded, ...entry }: Entry,
): Entry {
  return entry;
}

/** When a dataset turns stale because one of its inputs does. */
export function inputsStaleAt({ plan, derived }: DatasetRecord): number {
  return plan?.inputs && derived ? derived.staleAt : Infinity;
}

/** One line: a checksum, a space and JSON. */
export function formatRecord(record: DatasetRecord): Uint8Array {
  const json = JSON.stringify({ format: formatOf(record), ...record });
  return bytesOf(`${checksum(json)} ${json}`);
}

/** Throws `DAMAGED` or `UNSUPPORTED`. No bytes are an empty record. */
export function parseRecord(bytes: Uint8Array | undefined): DatasetRecord {
  if (!bytes) return {};
  const line = textOf(bytes);
  const json = line.slice(9);
  if (!line.startsWith(`${checksum(json)} {`)) throw damaged("the dataset's record is garbled");
  const { format, ...record } = JSON.parse(json);
  if (![FORMAT, TABLE_FORMAT, TABLES_FORMAT, PACKED_FORMAT].includes(format)) {
    throw unsupported(`record format ${Number(format)}`);
  }
  return record;
}

function formatOf(record: DatasetRecord): number {
  const table = record.table ?? record.latest?.table;
  if (!table) return FORMAT;
  if (record.latest?.table?.packed || record.pin?.entry?.table?.packed) return PACKED_FORMAT;
  return table !== true && table.tables ? TABLES_FORMAT : TABLE_FORMAT;
}

function checksum(json: string): string {
  return crc32(json).toString(16).padStart(8, "0");
}
