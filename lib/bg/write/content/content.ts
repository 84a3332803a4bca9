// What differs between kinds of dataset when a new version is made. The cycle sees only this.
import { LastgoodError, messageOf, toError } from "../../../base/errors.ts";
import type { DatasetContext } from "../../context.ts";
import type { DatasetRecord, Entry, StoredValue } from "../../record/record.ts";
import type { SegmentParts } from "../../table/manifest.ts";
import type { WriteSettings } from "../options.ts";

export interface Content<T> {
  readonly context: DatasetContext<T>;
  readonly segments: SegmentStore;
  readonly unreadable: Unreadable;
  readonly compactor?: BackgroundCompactor;
  /** Begins the version that follows `base`. */
  draft(base: StoredValue | undefined, options: DraftOptions<T>): Promise<Draft<T>>;
  /** Decodes a value as readers do, to find out. */
  canRead(value: StoredValue, signal: AbortSignal): Promise<boolean>;
  /** Does ahead of time the slow part of `draft`, if there is one. */
  warmUp?(base: StoredValue, needsPrevious: boolean, signal: AbortSignal): Promise<void>;
  /** Whether encoding would use this up, as it does an iterator. */
  usesUp(given: unknown): boolean;
}

export interface DraftOptions<T> extends Pick<WriteSettings<T>, "validate"> {
  readonly signal: AbortSignal;
  /** The version that the value will have, if it is new. */
  readonly stamp: number;
  /** Whether user code may look at the base. If not, a table's rows need not be decoded. */
  readonly needsPrevious: boolean;
}

/** One new version in the making. */
export interface Draft<T> {
  /** The base, unless this process is known not to be able to build on it. */
  readonly usable: StoredValue | undefined;
  /** The base as user code sees it. A plain value is decoded only if this is called. */
  previous(): T | undefined;
  /** Applies the schema, `validate` and the codec to what user code gave. */
  encode(loaded: unknown): Promise<Encoded>;
}

/** An accepted value. It is packed only if its hash shows that it differs from the stored one. */
export interface Encoded {
  readonly hash: string;
  pack(): Promise<Packed>;
}

/** All that is stored for one version. */
export interface Packed extends Omit<StoredValue, "entry"> {
  /** Those of its segments that are not in the backend yet. */
  readonly fresh: SegmentParts;
  /** What its entry says of it, beyond what every entry has. */
  readonly summary: Pick<Entry, "table">;
}

/** The segments of a dataset in the backend. */
export interface SegmentStore {
  /** If it fails, it deletes what it had uploaded. */
  upload(segments: SegmentParts, signal: AbortSignal): Promise<void>;
  /** Deletes an upload that will never be committed. It does not reject. */
  discard(segments: SegmentParts): Promise<void>;
  /**
   * Puts back the parts that the backend has lost, and resolves to whether there were any. With
   * `thorough`, it also has each part hashed there, to find those that are garbled.
   */
  restore(values: readonly Pick<StoredValue, "segments">[], thorough?: boolean): Promise<boolean>;
  /** Retires the segments that no kept version uses, and that no write can still commit. */
  collect(record: DatasetRecord, atHand: readonly StoredValue[]): Promise<void>;
}

/** Merges segments outside of any write. */
export interface BackgroundCompactor {
  /** Does the merge that a committed version has planned, if any. */
  run(committed: StoredValue): Promise<void>;
  /** Settles when no merge is running. */
  idle(): Promise<void>;
  stop(): void;
}

/** The content of `value`, once more. */
export function sameAs({ entry: { hash, table }, bytes, segments }: StoredValue): Encoded {
  return {
    hash,
    pack: () => Promise.resolve({ bytes, segments, fresh: new Map(), summary: { table } }),
  };
}

/** The stored version that this process has failed to decode, or that its schema has refused. */
export class Unreadable {
  version: number | undefined;
  readonly #context: DatasetContext;

  constructor(context: DatasetContext) {
    this.#context = context;
  }

  /** It is only reported. Loading must go on, or a value from an earlier release could never be replaced. */
  note(version: number, error: unknown): undefined {
    const { reporter, name } = this.#context;
    this.version = version;
    reporter.emit({ type: "writer:error", ...name, error: toError(error) });
  }

  clear(): void {
    this.version = undefined;
  }
}

/** Throws `REJECTED` unless `validate` returns true. */
export async function accept<T>(
  validate: NonNullable<DraftOptions<T>["validate"]>,
  value: T,
  previous: T | undefined,
): Promise<void> {
  let verdict: unknown;
  try {
    verdict = await validate(value, previous);
  } catch (cause) {
    throw new LastgoodError("REJECTED", `validate threw: ${messageOf(cause)}`, { cause });
  }
  if (verdict === true) return;
  const reason = verdict && typeof verdict === "string"
    ? messageOf(verdict)
    : "it did not return true";
  throw new LastgoodError("REJECTED", `validate refused the value: ${reason}`);
}
