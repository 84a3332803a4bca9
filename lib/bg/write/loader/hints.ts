// What passes between a writer and lastgood's own loaders, outside the public types.

export interface LoadHints {
  /** No load of this writer has been accepted yet. */
  readonly isFirstLoad: boolean;
  readonly maxBytes: number;
}

/** A field of the context, so that it survives a loader that wraps ours and passes on a copy. */
export const HINTS: unique symbol = Symbol("lastgood.hints");

/** The defaults are for a test that calls a loader itself. */
export function hintsOf(context: object): LoadHints {
  return (context as { [HINTS]?: LoadHints })[HINTS] ?? { isFirstLoad: false, maxBytes: 2 ** 26 };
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
