/** One kind of failed load. Times are milliseconds since the Unix epoch. */
export interface LoadError {
  /** The error's own code, or else `LOAD_FAILED`. */
  code: string;
  /** The error's message. A long one is cut short. */
  message: string;
  /** How many loads have failed with this code and message. */
  count: number;
  /** When the first of those loads failed. */
  firstAt: number;
  /** When the latest of those loads failed. */
  lastAt: number;
  /** The host and process id of the worker where it last happened. */
  writer: string;
  /** The top frame of your own code in its stack, if there is one. */
  frame?: string;
}

const MAX_ERRORS = 10;
/** The list travels with every announcement. */
const MAX_MESSAGE_LENGTH = 300;

/** Newest first, each kind once. */
export function withError(
  errors: readonly LoadError[],
  error: Omit<LoadError, "count" | "firstAt">,
): LoadError[] {
  const message = error.message.length > MAX_MESSAGE_LENGTH
    ? `${error.message.slice(0, MAX_MESSAGE_LENGTH)}…`
    : error.message;
  const same = errors.find((each) => each.code === error.code && each.message === message);
  const entry = {
    ...error,
    message,
    count: (same?.count ?? 0) + 1,
    firstAt: same?.firstAt ?? error.lastAt,
  };
  return [entry, ...errors.filter((each) => each !== same)].slice(0, MAX_ERRORS);
}
