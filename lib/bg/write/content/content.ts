import { LastgoodError, messageOf } from "../../../base/errors.ts";
import type { StoredValue, TableSummary } from "../../record/record.ts";
import type { LoadContext, WriteSettings } from "../options.ts";
import type { DatasetContext } from "../../context.ts";

/** An accepted value, encoded but not yet packed. Without bytes, it is the previous value. */
export interface EncodedValue {
  readonly hash: string;
  readonly plain?: Uint8Array;
  /** In place of `plain`: a table's packed manifest, and all the segments that it names. */
  readonly table?: Required<Omit<StoredValue, "entry">> & { readonly summary: TableSummary };
}

/** Runs the user's code for one dataset: loader, schema, validator, codec. */
export interface Producer<T> {
  readonly context: DatasetContext<T>;
  produce(held: StoredValue | undefined, job: Job<T>): Promise<EncodedValue>;
  /** Decodes a value as readers do, to find out. */
  canRead(held: StoredValue): Promise<boolean>;
  /** Whether this version has failed to decode, or the schema has refused it. */
  isUnreadable(held: StoredValue): boolean;
}

/** One call of user code that gives a value. */
export interface Job<T> extends Pick<WriteSettings<T>, "validate"> {
  readonly signal: AbortSignal;
  /** The version that the value will have, if it is new. */
  readonly stamp: number;
  /** `usable` is the previous value as stored, unless this process is known not to be able to read it. */
  load(
    context: Pick<LoadContext<T>, "signal" | "previous">,
    usable: StoredValue | undefined,
  ): unknown;
}

/** `previous` is a getter, so that a loader that never looks at it does not pay for decoding it. */
export function contextWith<T>(
  signal: AbortSignal,
  previous: () => T | undefined,
): Pick<LoadContext<T>, "signal" | "previous"> {
  return {
    signal,
    get previous() {
      return previous();
    },
    set previous(value) {
      Object.defineProperty(this, "previous", { value, writable: true });
    },
  };
}

/** Throws `REJECTED` unless `validate` returns true. */
export async function accept<T>(
  validate: NonNullable<Job<T>["validate"]>,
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
