import { formatDuration } from "./duration.ts";
import { types } from "./platform.ts";

/** Why a call failed. The set is open: later releases may add codes. */
export type ErrorCode =
  | "AMBIGUOUS"
  | "CLOSED"
  | "DAMAGED"
  | "DATA_LOST"
  | "DUPLICATE_WRITER"
  | "IN_USE"
  | "LEASE_LOST"
  | "LOAD_FAILED"
  | "NOT_FOUND"
  | "NOT_READY"
  | "RATE_LIMITED"
  | "READ_ONLY"
  | "REJECTED"
  | "TIMEOUT"
  | "TOO_LARGE"
  | "UNAVAILABLE"
  | "UNENCODABLE"
  | "UNSUPPORTED"
  | (string & Record<never, never>);

/** A failure that a caller may want to handle. Misuse throws `TypeError` or `RangeError` instead. */
export class LastgoodError extends Error {
  /** The same for every code, so use `code` to tell failures apart. */
  override readonly name = "LastgoodError";
  /** Stable across releases, unlike the message. */
  readonly code: ErrorCode;
  /** Set with `RATE_LIMITED`. */
  declare readonly retryAfterMs?: number;

  /** `cause` is the failure that led to this one, if there is one. */
  constructor(code: ErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options);
    this.code = code;
  }

  /** Keeps the message when a status or an event is sent as JSON. */
  toJSON(): { name: string; code: ErrorCode; message: string } {
    return { name: this.name, code: this.code, message: this.message };
  }
}

export function codeOf(error: unknown): ErrorCode | undefined {
  return error instanceof LastgoodError ? error.code : undefined;
}

export function hasCode(error: unknown, ...codes: ErrorCode[]): error is LastgoodError {
  return error instanceof LastgoodError && codes.includes(error.code);
}

export function loadTimedOut(timeoutMs: number): LastgoodError {
  return new LastgoodError("TIMEOUT", `The load timed out after ${formatDuration(timeoutMs)}`);
}

export function closedError(what: string): LastgoodError {
  return new LastgoodError("CLOSED", `Cannot go on: ${what} is closed`);
}

/** Users' code may throw anything; our reports always carry an `Error`. */
export function toError(thrown: unknown): Error {
  if (isError(thrown)) return thrown;
  return new Error(messageOf(thrown), { cause: thrown });
}

/** Of any realm. A DOMException is an instance of Error, but not a native one. */
function isError(value: unknown): value is Error {
  return value instanceof Error || types.isError(value);
}

const MAX_MESSAGE_LENGTH = 1000;

/** A message that is safe to store and log: bounded, and without the usual forms of credentials. */
export function messageOf(thrown: unknown): string {
  let message: string;
  try {
    message = wordsOf(thrown);
    // Node's fetch says only "fetch failed", and leaves the reason to the cause.
    const cause = isError(thrown) && thrown.name === "TypeError" && isError(thrown.cause) &&
      thrown.cause;
    if (cause && !message.includes(wordsOf(cause))) message += `: ${wordsOf(cause)}`;
  } catch {
    message = "Something that is not an Error was thrown";
  }
  return message
    .slice(0, 2 * MAX_MESSAGE_LENGTH)
    .replace(/:\/\/[^\s/:]*:(?!\d+\/)\S*@/g, "://***@")
    .replace(/:\/\/[^\s/:@]+@/g, "://***@")
    .replace(
      /([?&][\w-]*key=|(?:api[_-]?key|token|secret|password|signature)=)[^\s&"')]+/gi,
      "$1***",
    )
    .replace(/(bearer|authorization: basic) [\w.~+/=-]{8,}/gi, "$1 ***")
    .replace(/(?:\.{3})?".*"(?:\.{3})? (is not valid JSON)/s, "the text $1")
    .replace(/(JSON Parse error: [^"']*)["'].*/s, "$1…")
    .slice(0, MAX_MESSAGE_LENGTH);
}

function wordsOf(thrown: unknown): string {
  const error = thrown as { message?: unknown; code?: unknown } | undefined;
  // A refused dual-stack connection is an AggregateError with a code and no message.
  const words = error?.message || error?.code || thrown;
  const text = String(words);
  return text === "[object Object]" ? describe(words as object) : text;
}

/** Other fields are only named, since a thrown object may hold a whole response. */
function describe(thrown: object): string {
  const fields = Object.entries(thrown).slice(0, 8).map(([name, value]) =>
    /^(status\w*|name|type|error|reason|title)$/.test(name) &&
      ["string", "number"].includes(typeof value)
      ? `${name}: ${value}`
      : name
  );
  return `An object was thrown: { ${fields.join(", ")} }`;
}

/** A word for the kind of error, with few enough values to be a metric's label. */
export function typeOf(thrown: unknown): string {
  return codeOf(thrown) ?? toError(thrown).name;
}
