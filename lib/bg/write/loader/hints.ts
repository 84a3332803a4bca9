// What passes between a writer and lastgood's own loaders, outside the public types.
import type { ErrorCode } from "../../../base/errors.ts";
import type { Entry } from "../../record/record.ts";

export interface LoadHints {
  /** No load of this writer has been accepted yet. */
  readonly isFirstLoad: boolean;
  readonly maxValueBytes: number;
  /** Set for a table. */
  readonly maxTableBytes?: number;
  /** The function that was registered, which may wrap the one that reads these hints. */
  readonly loader?: unknown;
  readonly signal?: AbortSignal;
  /** Whether the last full load is older than `fullEvery`, or than this if that is not set. */
  isFullDue(defaultMs: number): boolean;
  /** Says that this load makes no use of its checkpoint. */
  countAsFull(): void;
  warn(code: ErrorCode, message: string): void;
}

/** A field of the context, so that it survives a loader that wraps ours and passes on a copy. */
export const HINTS: unique symbol = Symbol("lastgood.hints");

/** The defaults are for a test that calls a loader itself. */
export function hintsOf(context: object): LoadHints {
  return (context as { [HINTS]?: LoadHints })[HINTS] ??
    {
      isFirstLoad: false,
      maxValueBytes: 2 ** 26,
      isFullDue: () => false,
      countAsFull() {},
      warn() {},
    };
}

const sourceIds = new WeakMap<object, string>();

/** Marks a loader that stores this id in its checkpoints, as `url`. */
export function withSourceId<Loader extends object>(loader: Loader, id: string): Loader {
  sourceIds.set(loader, id);
  return loader;
}

/** Whether the value was loaded from another URL or file than this loader's. */
export function isFromOtherSource(loader: object, entry: Entry | undefined): boolean {
  const id = sourceIds.get(loader);
  const stored = id && entry?.checkpoint && JSON.parse(entry.checkpoint)?.url;
  return typeof stored === "string" && stored !== id;
}

/** The longest that a source can hold loads back. */
export const MAX_HOLD_MS = 3_600_000;

const holds = new WeakMap<object, number>();

/** Marks an error with how long its source has asked to be left alone. */
export function withHold<E extends Error>(error: E, ms: number): E {
  if (ms > 0) holds.set(error, Math.min(ms, MAX_HOLD_MS));
  return error;
}

export function holdOf(error: Error): number | undefined {
  return holds.get(error) ?? holds.get(error.cause as object);
}
