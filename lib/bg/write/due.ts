import type { LoadTrigger } from "../../observe/events.ts";
import { dueAfter, nextRun } from "../../base/schedule.ts";
import { backoff } from "../../base/wait.ts";
import type { DatasetRecord, Entry } from "../record/record.ts";
import type { WriteSettings } from "./options.ts";
import type { Inputs } from "./loader/inputs.ts";

/** What a writer knows besides the record when it asks whether a load is due. */
export interface WriterState {
  readonly now: number;
  /** The stamp and time of this writer's joining. */
  readonly joined: { readonly stamp: number; readonly at: number };
  readonly immediate: boolean;
  /** The value is gone, this writer has no copy of it, and it has not yet tried to load another. */
  readonly lost: boolean;
  /** A version that this writer cannot use, as after a change to its schema. */
  readonly unreadable?: number;
  /** Whether a version was loaded from another URL or file than this writer's. */
  readonly isFromOtherSource?: (entry: Entry) => boolean;
  readonly inputs?: Pick<Inputs, "areComplete" | "haveMovedFrom">;
  /** When the tick that has just arrived was due. */
  readonly tickAt?: number;
  /** When an earlier tick was due that may have found the lease held. */
  readonly blockedTickAt?: number;
}

/** How long a tick may be late before a writer stops waiting for it. */
const TICK_GRACE_MS = 3000;

/**
 * Returns why a load should begin now, if it should. A writer asks this while it holds the lease,
 * and its claim replaces the same record, so many writers load only once for one cause.
 */
export function dueLoad(record: DatasetRecord, state: WriterState): LoadTrigger | undefined {
  const { latest, pause, request, run, outcome } = record;
  const { now, joined, immediate, inputs, tickAt, blockedTickAt } = state;
  const schedule = record.plan?.schedule ?? {};
  if (request && request.stamp > (outcome?.stamp ?? 0)) return "refresh";
  if (pause?.paused || now < (outcome?.holdUntil ?? 0)) return undefined;

  if (inputs && !inputs.areComplete) return undefined;
  // Compared with the last attempt, so that one that failed waits for its retry.
  if (inputs?.haveMovedFrom(run?.inputs ?? latest?.inputs, record)) return "input";

  // A load that began after the tick was due counts for that tick. A start time in the future
  // comes from a wrong clock, and does not count.
  const served = run && tickAt !== undefined && tickAt <= run.startedAt && run.startedAt <= now;
  // BullMQ keeps a tick that came while no worker was running.
  const beforeJoining = !immediate && tickAt !== undefined && tickAt < joined.at - TICK_GRACE_MS;
  if (tickAt !== undefined && !served && !beforeJoining) return "tick";
  // A tick during a load is dropped, but not one during a `bg.publish`.
  const metPublish = blockedTickAt !== undefined && blockedTickAt >= joined.at &&
    (!run || run.ended) && (outcome?.recent[0][0] ?? 0) < blockedTickAt;
  if (metPublish) return "tick";

  const overdue = !latest || latest.version === state.unreadable ||
    state.isFromOtherSource?.(latest) ||
    dueAfter(schedule, latest.confirmedAt) <= now;
  if (immediate && overdue && (run?.stamp ?? 0) < joined.stamp) return "start";
  if (state.lost) return "repair";
  if (run?.retryAt !== undefined) return run.retryAt <= now ? "retry" : undefined;
  // Even without retries, a first load whose process went away is not left for the next tick.
  if (immediate && !latest && run && !run.ended) return "repair";
  if (run && !run.ended && inputs?.haveMovedFrom(latest?.inputs, record)) return "input";

  const quietSince = Math.max(
    joined.at,
    run?.startedAt ?? 0,
    outcome?.recent[0][0] ?? 0,
    pause?.stamp ?? 0,
  );
  return dueAfter(schedule, quietSince) + TICK_GRACE_MS <= now ? "repair" : undefined;
}

/** When to try again if this attempt fails now, unless the next tick comes first. */
export function retryTime(
  { plan }: DatasetRecord,
  { attempts, delayMs, maxDelayMs }: WriteSettings<unknown>["retry"],
  attempt: number,
  now: number,
  holdUntil?: number,
): number | undefined {
  if (attempt >= attempts) return undefined;
  const at = now + backoff(attempt, delayMs, maxDelayMs);
  // The ticks that the hold drops are made up for by this one retry.
  if (holdUntil) return Math.max(at, holdUntil);
  return at < nextRun(plan?.schedule ?? {}, now) ? at : undefined;
}
