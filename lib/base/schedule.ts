import { Cron } from "croner";
import { refuse, refuseRange } from "./check.ts";
import { Alarm, type Clock } from "./clock.ts";
import type { Duration } from "./duration.ts";
import { messageOf } from "./errors.ts";
import { parseInterval } from "./interval.ts";

/** When something runs: `every`, or `cron` with an optional `timezone`. */
export interface ScheduleOptions {
  /** The time between runs, at least 100 ms. `Infinity` means only on request. */
  every?: Duration;
  /** Five fields, or six with seconds first. */
  cron?: string;
  /** The IANA time zone of `cron`. Default `"UTC"`. */
  timezone?: string;
}

/** A schedule as it is stored. With neither `every` nor `cron`, it never runs. */
export interface Schedule {
  readonly every?: number;
  /** Runs of `every` fall on this time plus a whole number of periods, but not on it. */
  readonly anchor?: number;
  readonly cron?: string;
  readonly timezone?: string;
}

const MAX_CRON_LENGTH = 1024;

export function parseSchedule({ every, cron, timezone }: ScheduleOptions): Schedule {
  if (every === undefined && cron === undefined) {
    throw new TypeError("Cannot schedule without every or cron: give exactly one");
  }
  if (every !== undefined && cron !== undefined) {
    throw new TypeError("Cannot schedule with both every and cron: give exactly one");
  }
  if (cron !== undefined) return parseCron(cron, timezone === undefined ? "UTC" : timezone);
  if (timezone !== undefined) refuse("timezone", timezone, "it only together with cron");
  return parseInterval(every);
}

function parseCron(cron: unknown, timezone: unknown): Schedule {
  const expected = 'a cron pattern such as "0 6 * * *"';
  // croner reads text with a colon as a single date.
  if (typeof cron !== "string" || cron.length > MAX_CRON_LENGTH || cron.includes(":")) {
    refuse("cron", cron, expected);
  }
  const schedule = { cron: cron.trim().replace(/\s+/g, " "), timezone: parseTimezone(timezone) };
  let first: number;
  try {
    first = nextRun(schedule, Date.now());
  } catch (error) {
    refuse("cron", cron, `${expected} (${messageOf(error)})`);
  }
  if (first === Infinity) refuseRange("cron", cron, "a pattern that matches a future date");
  return schedule;
}

/** croner would only complain at its first run. */
function parseTimezone(timezone: unknown): string {
  const expected = 'an IANA time zone such as "Europe/Berlin"';
  if (typeof timezone !== "string") refuse("timezone", timezone, expected);
  const timeZone = timezone.trim();
  try {
    if (timeZone !== "UTC") new Intl.DateTimeFormat("en", { timeZone });
  } catch {
    refuseRange("timezone", timezone, expected);
  }
  return timeZone;
}

/** The first run after `time`, or `Infinity`. The one meaning of a schedule, on every backend. */
export function nextRun({ every, anchor = 0, cron, timezone }: Schedule, time: number): number {
  if (every !== undefined) {
    return anchor + (Math.floor((time - anchor) / every) + 1 || 1) * every;
  }
  if (cron === undefined) return Infinity;
  // An offset spares croner its time zone look-ups, and sloppyRanges admits the common `0/15`.
  const zone = timezone === "UTC" ? { utcOffset: 0 } : { timezone };
  const next = new Cron(cron, { ...zone, sloppyRanges: true }).nextRun(new Date(time));
  return next?.getTime() ?? Infinity;
}

/** When a run at `time` has its successor due: one whole period later, or at the next cron time. */
export function dueAfter(schedule: Schedule, time: number): number {
  if (time === Infinity) return time;
  return schedule.every === undefined ? nextRun(schedule, time) : time + schedule.every;
}

export function sameSchedule(a: Schedule, b: Schedule): boolean {
  return sameRhythm(a, b) && a.anchor === b.anchor;
}

/** Whether two schedules differ at most in their anchors. */
export function sameRhythm(a: Schedule, b: Schedule): boolean {
  return a.every === b.every && a.cron === b.cron && a.timezone === b.timezone;
}

/** Calls `tick` at each run until the returned function is called. Missed runs are not made up. */
export function repeat(
  clock: Clock,
  schedule: Schedule,
  tick: (dueAt: number) => void,
): () => void {
  const alarm = new Alarm(clock);
  const arm = (after: number): void => {
    const dueAt = nextRun(schedule, after);
    alarm.set(dueAt - clock.now(), () => {
      // A timer can fire a little early, which must not yield the same run twice.
      const early = dueAt - clock.now();
      arm(early > 0 && early < 1000 ? dueAt : clock.now());
      tick(Math.min(dueAt, clock.now()));
    });
  };
  arm(clock.now());
  return () => alarm.clear();
}
