import { isRefusal } from "../../backend/refusal.ts";
import type { Clock } from "../../base/clock.ts";
import { hasCode, LastgoodError, messageOf } from "../../base/errors.ts";
import { backoff, sleep } from "../../base/wait.ts";

/** Tries `step` again while Redis is unavailable, until a time on the monotonic clock if one is given. */
export async function throughOutage<T>(
  clock: Clock,
  until: number | undefined,
  step: () => Promise<T>,
): Promise<T> {
  for (let tries = 1;; tries++) {
    try {
      return await step();
    } catch (error) {
      const leftMs = (until ?? -Infinity) - clock.monotonic();
      if (!hasCode(error, "UNAVAILABLE") || leftMs <= 0) throw error;
      await sleep(clock, Math.min(leftMs, backoff(tries, 10, 200)));
    }
  }
}

/** A commit was sent and not answered, so it may have landed. Nothing may be published in its place. */
export class UnknownOutcome extends LastgoodError {
  constructor(cause: unknown) {
    super("UNAVAILABLE", `Cannot tell whether the value was published. ${messageOf(cause)}`, {
      cause,
    });
  }
}

/** The same for a commit. Once a try has gone unanswered, a refusal of a later try proves nothing. */
export async function sendUntilAnswered(
  clock: Clock,
  until: number | undefined,
  commit: () => Promise<unknown>,
): Promise<void> {
  if (until === undefined) return void await commit();
  let isUnanswered = false;
  try {
    await throughOutage(clock, until, () =>
      commit().catch((error) => {
        isUnanswered ||= hasCode(error, "UNAVAILABLE") && !isRefusal(error);
        throw error;
      }));
  } catch (error) {
    throw isUnanswered && hasCode(error, "UNAVAILABLE", "LEASE_LOST")
      ? new UnknownOutcome(error)
      : error;
  }
}
