import { dueAfter, nextRun } from "../../base/schedule.ts";
import { nameOf } from "../dataset.ts";
import { type DatasetRecord, inputsStaleAt } from "./record.ts";
import { isPinnedByOperator, servedEntry, staleAtDespiteRollout } from "./served.ts";
import { type RolloutStatus, rolloutStatusOf } from "../rollout/status.ts";
import type { LoadError } from "./errors.ts";

/** How a dataset is doing, fleet-wide. Times are milliseconds since the Unix epoch. */
export interface DatasetStatus {
  /** As it was given, without the `schemaVersion`. */
  key: string;
  /** Each version of a key has a status of its own. */
  schemaVersion?: string;
  /** Stale once two scheduled runs have passed without confirming the version that is served, or while an input is. */
  state: "empty" | "fresh" | "stale";
  /** The version that mirrors should hold: the pinned or the stable one, or else the latest. */
  version: number | undefined;
  /** Differs from `version` behind a pin, during a roll-out and after a halt. */
  latestVersion: number | undefined;
  /** When the served version was first published. */
  publishedAt: number | undefined;
  /** When a load last gave the served version's content. */
  confirmedAt: number | undefined;
  /** The time since `confirmedAt`. */
  ageMs: number | undefined;
  /** As stored, so after compression. */
  bytes: number | undefined;
  /** Set for a table. */
  rows?: number;
  /** Whether `bg.pin` holds the mirrors at `version`. */
  pinned: boolean;
  /** True from `bg.pause` until `bg.resume`. */
  paused: boolean;
  /** When it is loaded. Unset if it has never had a loader, and empty if only on request. */
  schedule?: { everyMs?: number; cron?: string; timezone?: string };
  /** The next tick or retry. Unset while paused, or without a schedule. */
  nextRunAt: number | undefined;
  /** Set while the last load to end is one that failed, or Redis has turned the last publish down. */
  lastError: { code: string; message: string; at: number } | undefined;
  /** The last 20 loads, newest first. */
  loads: { endedAt: number; durationMs: number; failed: boolean }[];
  /** How many processes have the loader and are alive. */
  writers: number;
  /** How many services mirror it. Best effort: a read-only Redis user cannot report. */
  readers: number;
  /** How many of those have refused the served version, or are overdue to take it. */
  readersBehind: number;
  /** How many readers took the served version and then vanished without closing, in the last ten minutes. */
  readersLost: number;
  /** Set while a roll-out is running, and while a version that halted or was rejected is held back. */
  rollout: RolloutStatus | undefined;
  /** The most common reasons that readers give for refusing the served version, at most five. */
  refusals: { message: string; count: number }[];
  /** The last 10 distinct failures, newest first. They stay after a success. */
  errors: LoadError[];
  /** The keys of the datasets that it is derived from, if any. */
  inputs?: string[];
}

export function statusOf(
  id: string,
  record: DatasetRecord,
  now: number,
  writers = 0,
): DatasetStatus {
  const { pause, outcome, run, claim } = record;
  const failedPublish = claim && claim.stamp > (outcome?.stamp ?? 0) ? claim.error : undefined;
  const entry = servedEntry(record);
  const schedule = record.plan?.schedule ?? {};
  const { every, cron, timezone } = schedule;
  const staleAt = entry &&
    Math.min(
      staleAtDespiteRollout(record, dueAfter(schedule, dueAfter(schedule, entry.confirmedAt))),
      inputsStaleAt(record),
    );
  const retryAt = run?.ended ? run.retryAt : undefined;
  const nextRunAt = pause?.paused
    ? Infinity
    : Math.min(nextRun(schedule, Math.max(now, outcome?.holdUntil ?? 0)), retryAt ?? Infinity);
  return {
    ...nameOf(id),
    state: staleAt === undefined ? "empty" : now > staleAt ? "stale" : "fresh",
    version: entry?.version,
    latestVersion: record.latest?.version,
    publishedAt: entry?.publishedAt,
    confirmedAt: entry?.confirmedAt,
    ageMs: entry && Math.max(0, now - entry.confirmedAt),
    bytes: entry?.table?.bytes ?? entry?.bytes,
    ...entry?.table && { rows: entry.table.rows },
    pinned: isPinnedByOperator(record),
    rollout: rolloutStatusOf(record, now),
    paused: !!pause?.paused,
    ...record.plan && { schedule: every ? { everyMs: every } : cron ? { cron, timezone } : {} },
    nextRunAt: nextRunAt === Infinity ? undefined : nextRunAt,
    lastError: failedPublish ?? (outcome?.error && { ...outcome.error, at: outcome.recent[0][0] }),
    loads: (outcome?.recent ?? [])
      .map(([endedAt, durationMs, failed]) => ({ endedAt, durationMs, failed: !!failed })),
    writers,
    readers: 0,
    readersBehind: 0,
    readersLost: 0,
    refusals: [],
    errors: [...record.errors?.list ?? []],
    ...record.plan?.inputs && { inputs: record.plan.inputs.map((id) => nameOf(id).key) },
  };
}
