import { checkOptional } from "../../base/check.ts";
import { type Duration, parseDuration } from "../../base/duration.ts";
import { parseInterval } from "../../base/interval.ts";
import type { Schedule, ScheduleOptions } from "../../base/schedule.ts";
import type { GivenIndexes, SortedIndexes, Table } from "../../table/table.ts";
import type { IndexFunctions } from "../../table/version.ts";
import type { TableSettings } from "../dataset.ts";
import { type IndexOptionsOf, parseIndexOptions } from "./indexes.ts";

/** Options for `bg.read`. The schedule is the mirror's own; the default is every 30 seconds. */
export interface ReadOptions<T, Selected = T> extends ScheduleOptions {
  /** Also follow announcements at once. Without it, not even a pin arrives early. Default `true`. */
  push?: boolean;
  /** What `get()` returns before there is a value. It does not pass through `select`. */
  fallback?: unknown;
  /** Default: two of the writer's runs missed, plus this mirror's own period if `push` is off. */
  staleAfter?: Duration;
  /**
   * Runs once per version, and may be async. `get()` returns its result. If it fails, the last
   * value stays.
   */
  select?: (value: T) => Selected;
  /** For a table: what `table.where(name, value)` finds a row by. */
  indexes?: T extends Table<infer Row> ? GivenIndexes<Row> : undefined;
  /** For a table: what `table.range(name)` orders the rows by. */
  sorted?: T extends Table<infer Row> ? SortedIndexes<Row> : undefined;
  /** For several tables: the `indexes` and `sorted` of each. */
  tables?: IndexOptionsOf<T>;
  /** Deep-freezes each value, but for the contents of Maps, Sets, Dates and bytes. Default `true`. */
  freeze?: boolean;
  /** Whether it may be given a version that is being rolled out. Without `push` it never is. Default `true`. */
  canary?: boolean;
  /** Called when a pull fails or a value is refused. */
  onError?: (error: Error) => unknown;
}

/**
 * `Options`, with the result of an async `select` unwrapped.
 *
 * @internal
 */
export type Awaiting<Options, T, Selected> = Omit<Options, "select"> & {
  select?: (value: T) => Selected | PromiseLike<Selected>;
};

export interface ReadSettings<T>
  extends Pick<ReadOptions<T, unknown>, "fallback" | "select" | "onError"> {
  readonly schedule: Schedule;
  readonly push: boolean;
  readonly staleAfterMs?: number;
  readonly freeze: boolean;
  readonly canary: boolean;
  readonly indexes: ReadonlyMap<string, IndexFunctions>;
}

export const READ_OPTIONS = [
  "every",
  "cron",
  "timezone",
  "push",
  "fallback",
  "staleAfter",
  "select",
  "freeze",
  "indexes",
  "sorted",
  "tables",
  "canary",
  "onError",
];

/** `parseSchedule` is passed in to allow cron, for which a client has no library. */
export function parseReadOptions<T>(
  options: ReadOptions<T, unknown>,
  table?: TableSettings,
  parseSchedule: (options: ScheduleOptions) => Schedule = ({ every }) => parseInterval(every),
): ReadSettings<T> {
  const { every, cron, timezone, push = true, freeze = true, staleAfter } = options;
  const { fallback, select, onError, canary = true } = options;
  checkOptional("canary", canary, "boolean");
  checkOptional("push", push, "boolean");
  checkOptional("freeze", freeze, "boolean");
  checkOptional("select", select, "function");
  checkOptional("onError", onError, "function");
  const unscheduled = every === undefined && cron === undefined;
  return {
    schedule: parseSchedule({ every: unscheduled ? "30s" : every, cron, timezone }),
    staleAfterMs: staleAfter === undefined ? undefined : parseDuration("staleAfter", staleAfter),
    push,
    freeze,
    canary: canary && push,
    indexes: parseIndexOptions(options, table),
    fallback,
    select,
    onError,
  };
}
