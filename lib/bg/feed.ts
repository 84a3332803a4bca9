import type { DatasetRecord } from "./record/record.ts";
import type { PartSource } from "./table/download.ts";

/** Where a mirror gets one dataset's record and bytes. It is all that a mirror knows of a backend. */
export interface Feed {
  /** The time that the fleet agrees on, in milliseconds since the Unix epoch. */
  now(): number;
  record(): Promise<DatasetRecord>;
  /** The stored bytes of a version, or nothing if they are gone. */
  value(version: number): Promise<Uint8Array | undefined>;
  /** The record and the bytes of its versions in one step, for values that are replaced faster than two steps take. */
  recordWithValues(): Promise<{ record: DatasetRecord; values: ReadonlyMap<number, Uint8Array> }>;
  readonly part: PartSource;
  /** Returns the function that ends the watch. */
  watch(watcher: FeedWatcher): () => void;
}

export interface FeedWatcher {
  announced(record: DatasetRecord, carried?: Carried): void;
  /** Announcements may have been missed until now. */
  resync(): void;
}

/** The bytes of a version, which came together with a record. */
export interface Carried {
  readonly version: number;
  readonly bytes: Uint8Array;
}
