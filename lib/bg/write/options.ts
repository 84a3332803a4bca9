import { checkInteger, checkOptional, checkOptions, refuse } from "../../base/check.ts";
import { type Duration, parseDuration } from "../../base/duration.ts";
import { checkName } from "../../base/name.ts";
import { parseSchedule, type Schedule, type ScheduleOptions } from "../../base/schedule.ts";
import type { NotModified } from "./loader/not_modified.ts";
import { isPlainObject } from "../../base/kind.ts";
import type { Table, TableDiff } from "../../table/table.ts";
import { type Dataset, type DatasetName, toDataset } from "../dataset.ts";

/** What a loader is given. */
export interface LoadContext<T> {
  /** Aborts at the timeout, when the lease is lost, and when closing runs out of time. */
  signal: AbortSignal;
  /** The last published value, frozen. Returning it, or `notModified`, keeps it. */
  previous: T | undefined;
  /** 1, then one more for each retry. */
  attempt: number;
  /** Always there in a real load: see {@linkcode SourceContext}. Optional so that a test can leave it out. */
  checkpoint?: unknown;
  /** Optional for the same reason as `checkpoint`. */
  setCheckpoint?(note: unknown): void;
}

/**
 * All that `bg.write` gives a loader. Annotate the loader's parameter with it to type the checkpoint.
 * To keep the types of `inputs` too, write `SourceContext<T, string, InputValues<typeof inputs>>`.
 */
export interface SourceContext<T, Checkpoint = unknown, Inputs = unknown> extends LoadContext<T> {
  /** The note that was stored with the current value. Unset if there is none, or no usable value. */
  checkpoint: Checkpoint | undefined;
  /** Sets up to 4 KB of JSON, such as an ETag or a cursor, to be stored if this load is accepted. */
  setCheckpoint: (note: Checkpoint | undefined) => void;
  /** The values of the datasets that the option `inputs` names. */
  inputs: Inputs;
  /**
   * How `inputs` differ from those that the stored value was built from. It is unset on a full load,
   * and whenever that is not known for certain.
   */
  readonly changed?: InputChanges<Inputs>;
}

/** For each input: a `TableDiff` for a table, one for each of several tables, or else whether it differs. */
export type InputChanges<Values> = {
  readonly [Name in keyof Values]: unknown extends Values[Name] ? boolean
    : [Values[Name]] extends [Table<unknown>] ? TableDiff
    : [Values[Name]] extends [{ readonly [Each in keyof Values[Name]]: Table<unknown> }]
      ? Values[Name] extends readonly unknown[] | string | number | boolean ? boolean
      : { readonly [Each in keyof Values[Name]]: TableDiff }
    : boolean;
};

/** Any loader that `bg.write` takes. Unlike a {@linkcode Loader}, it gets `inputs` and may return `notModified`. */
export type Source<Result, Previous, Checkpoint = unknown, Inputs = unknown> = (
  context: SourceContext<Previous, Checkpoint, Inputs>,
) => Result | NotModified | PromiseLike<Result | NotModified>;

/** Produces a dataset's value. `Previous` is apart only so that `T` can be inferred from the result. */
export type Loader<T, Previous = T> = (context: LoadContext<Previous>) => T | PromiseLike<T>;

/** How a failed load is tried again. Retries stop at the next scheduled run. */
export interface RetryOptions {
  /** The most loads per scheduled run, the first included. Default: no limit. */
  attempts?: number;
  /** The wait before the first retry. It doubles from there, with jitter. Default `"1s"`. */
  delay?: Duration;
  /** Default `"5m"`. */
  maxDelay?: Duration;
}

/** Datasets, each named as for `bg.read`, by the names that the loader knows them by. */
export type InputDatasets = Readonly<Record<string, DatasetName | string>>;

/** The values that a loader gets for these {@linkcode InputDatasets}. A plain key gives `unknown`. */
export type InputValues<Inputs> = {
  [Name in keyof Inputs]: Inputs[Name] extends Dataset<infer T> ? T : unknown;
};

/** Options for `bg.write`. Give one of `every` and `cron`, unless there are `inputs`. */
export interface WriteOptions<T, Inputs = InputDatasets> extends ScheduleOptions {
  /** Datasets to derive this one from. The loader runs once all have a value, and whenever one changes. */
  inputs?: Inputs;
  /** Load at start if there is no value, or it is overdue. Default `true`. */
  immediate?: boolean;
  /** Aborts the signal, frees the lease and discards a late result. Default `"1m"`. */
  timeout?: Duration;
  /** With `false`, a failed load waits for the next scheduled run. Default: retry with backoff. */
  retry?: RetryOptions | false;
  /** Only `true` accepts the value. Text is reported as the reason. */
  validate?: (next: T, previous: T | undefined) => boolean | string | Promise<boolean | string>;
  /** How many earlier versions to keep for `bg.pin`, up to 100. Default 3. */
  history?: number;
  /**
   * Gives a load no checkpoint when none has been full for this long, across the fleet. Default: a
   * day for `fromUrl` and `fromFile`, and otherwise never.
   */
  fullEvery?: Duration;
  /** Shares a queue and a connection with other datasets. Every worker of a group must know all. */
  group?: string;
  /** Called when a load in this process fails. */
  onError?: (error: Error) => unknown;
}

export interface WriteSettings<T> extends Pick<WriteOptions<T>, "validate" | "group" | "onError"> {
  readonly schedule: Schedule;
  readonly immediate: boolean;
  readonly timeoutMs: number;
  readonly retry: { attempts: number; delayMs: number; maxDelayMs: number };
  readonly history: number;
  readonly fullEveryMs?: number;
  readonly inputs: ReadonlyMap<string, Dataset<unknown>>;
  /** Puts the first tick off, so that many datasets that start together are not due together. */
  readonly staggerMs?: number;
}

export const WRITE_OPTIONS = [
  "every",
  "cron",
  "timezone",
  "immediate",
  "timeout",
  "retry",
  "validate",
  "history",
  "fullEvery",
  "group",
  "onError",
  "inputs",
];

export const DEFAULT_HISTORY = 3;
const MAX_HISTORY = 100;

export function parseWriteOptions<T>(options: WriteOptions<T>): WriteSettings<T> {
  const { immediate = true, timeout = "1m", history = DEFAULT_HISTORY, validate, group, onError } =
    options;
  checkOptional("immediate", immediate, "boolean");
  checkOptional("validate", validate, "function");
  checkOptional("onError", onError, "function");
  const inputs = parseInputs(options.inputs);
  const { every, cron, timezone, fullEvery } = options;
  const unscheduled = inputs.size > 0 && every === undefined && cron === undefined;
  return {
    schedule: parseSchedule({ every: unscheduled ? Infinity : every, cron, timezone }),
    inputs,
    immediate,
    timeoutMs: parseDuration("timeout", timeout),
    retry: parseRetry(options.retry),
    history: checkInteger("history", history, 0, MAX_HISTORY),
    fullEveryMs: fullEvery === undefined ? undefined : parseDuration("fullEvery", fullEvery),
    group: group === undefined ? undefined : checkName("group", group),
    validate,
    onError,
  };
}

function parseInputs(inputs: InputDatasets = {}): WriteSettings<unknown>["inputs"] {
  if (typeof inputs !== "object" || inputs === null || !isPlainObject(inputs)) {
    refuse("inputs", inputs, "an object of datasets, such as { catalogue, fx }");
  }
  return new Map(Object.entries(inputs).map(([name, dataset]) => [name, toDataset(dataset)]));
}

function parseRetry(retry: RetryOptions | false = {}): WriteSettings<unknown>["retry"] {
  if (retry === false) return parseRetry({ attempts: 1 });
  checkOptions("retry", retry, ["attempts", "delay", "maxDelay"]);
  const { attempts = Infinity, delay = "1s", maxDelay } = retry;
  const delayMs = parseDuration("retry.delay", delay);
  return {
    attempts: checkInteger("retry.attempts", attempts, 1),
    delayMs,
    maxDelayMs: parseDuration("retry.maxDelay", maxDelay ?? Math.max(delayMs, 300_000)),
  };
}
