// The half of schedule.ts that needs no cron library, and so suits a browser.
import { refuseRange } from "./check.ts";
import { parseDuration } from "./duration.ts";

/** BullMQ cannot keep a shorter interval. */
const MIN_EVERY_MS = 100;

export function parseInterval(every: unknown): { every?: number } {
  const ms = parseDuration("every", every);
  if (ms < MIN_EVERY_MS) refuseRange("every", every, `at least ${MIN_EVERY_MS}ms`);
  return ms === Infinity ? {} : { every: ms };
}
