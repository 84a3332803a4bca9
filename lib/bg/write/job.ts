// What a caller tells the cycle. There are two callers: load.ts and publish.ts.
import type { DatasetRecord, Entry } from "../record/record.ts";
import type { RefreshResult } from "../record/request.ts";
import type { Draft } from "./content/content.ts";
import type { WriteSettings } from "./options.ts";

/** A wish to write. */
export interface Job<T> {
  /** Aborts when closing runs out of time. */
  readonly signal: AbortSignal;
  /** Default: the service's lease. */
  readonly leaseMs?: number;
  /** Runs under the lease, before the claim. */
  prepare(): Promise<void>;
  /**
   * Says what to do, given the stored record and the stamp that the write would have. Returns
   * nothing if no write is needed. It is asked again whenever the record turns out to have changed.
   */
  plan(record: DatasetRecord, stamp: number, now: number): Task<T> | undefined;
}

/** One write that is to go ahead. */
export interface Task<T> extends Pick<WriteSettings<T>, "validate" | "timeoutMs" | "history"> {
  /** The record to store with the claim. */
  readonly claimed: DatasetRecord;
  /** Whether `load` or `validate` may look at the previous value. */
  readonly needsPrevious: boolean;
  /** Whether a definition with no `rollout` takes the stored policy away. */
  readonly mayClearPolicy: boolean;
  /** Until this time on the monotonic clock, the upload and the commit are tried again after an outage. */
  readonly retryUntil?: number;
  /** Runs once the claim is stored. */
  start?(): Promise<void>;
  /** Calls the user's code, and returns what it gives. */
  load(draft: Draft<T>, signal: AbortSignal): unknown;
  /** What to store in the entry of content with this hash. */
  notes(hash: string): Partial<Entry>;
  /** Runs once the value is accepted, just before the commit is sent. */
  beforeCommit?(): void;
  /** Throws if the value must not replace what this record holds. */
  precondition?(record: DatasetRecord): void;
  /** Adds the task's own parts to the record that is committed. It may be called several times. */
  finish?(record: DatasetRecord, result: RefreshResult): DatasetRecord;
  /** Runs last, still under the lease. `amend` changes the record unless another writer has claimed it. */
  end(ending: Ending, amend: Amend): Promise<void>;
}

export type Amend = (change: (record: DatasetRecord) => DatasetRecord) => Promise<void>;

/** How a write that began has ended. */
export type Ending = { readonly result: RefreshResult; readonly error?: undefined } | Failure;

export interface Failure {
  readonly result?: undefined;
  readonly error: Error;
  /** The same, unless the user's code threw something that is no Error. */
  readonly thrown: unknown;
  /** It came out of the user's code, and so says nothing of our lease or our connection. */
  readonly byUser: boolean;
}
