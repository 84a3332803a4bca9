import type { DatasetRecord } from "../record/record.ts";
import type { MirrorNote } from "../record/reader_note.ts";
import type { InContext } from "../../base/async_context.ts";
import type { Schedule } from "../../base/schedule.ts";
import type { DecodeContext } from "../decode_context.ts";
import type { Feed } from "../feed.ts";
import type { Note, Snapshot } from "../snapshots/format.ts";

/** All that a mirror needs from outside. None of it ties the mirror to Redis or to a runtime. */
export interface MirrorContext<T = unknown> extends DecodeContext<T> {
  readonly id: string;
  readonly feed: Feed;
  /** The record of another dataset, where the feed can reach it. */
  recordOf?(id: string): Promise<DatasetRecord>;
  readonly snapshots?: SnapshotStore;
  readonly schedules: Schedules;
  /** Work that outlasts a call of the program may be dropped. So the mirror does nothing in the background. */
  readonly isPassive?: boolean;
  /** Unset for a mirror that operators do not see, and that takes part in no roll-out. */
  readonly reports?: Reports;
  /** Every call of user code goes through this: the async context in which the mirror was opened. */
  readonly inContext: InContext;
  readonly captureContext: () => InContext;
}

/** How a mirror has its note sent to operators and to the process that moves a roll-out on. */
export interface Reports {
  /** This service's name among the dataset's readers. */
  reader(): string;
  /** What it would report now, for all of its mirrors of the dataset. */
  note(): MirrorNote | undefined;
  /** Within half a second, if the note has changed. */
  soon(): void;
  /** The mirror is about to take a version, which may be the last thing that it does. */
  beforeTaking(): void;
  /** At once. Resolves to whether the note was stored, and never rejects. */
  now(): Promise<boolean>;
}

/** What a mirror uses of `Snapshots`. */
export interface SnapshotStore {
  load(id: string): Promise<Snapshot | undefined>;
  peek(id: string): Promise<Note | undefined>;
  save(id: string, snapshot: Note & Partial<Snapshot>): void;
}

/** Passed in, since understanding a cron pattern takes a library that a browser should not have to load. */
export interface Schedules {
  /** When a run at `time` has its successor due, or `Infinity`. */
  dueAfter(schedule: Schedule, time: number): number;
  /** Calls back at each run, and returns the function that stops it. */
  repeat(schedule: Schedule, listener: () => void): () => void;
}
