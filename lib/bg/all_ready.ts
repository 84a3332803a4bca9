import { setMaxListeners } from "node:events";
import { hasCode, LastgoodError } from "../base/errors.ts";
import { show } from "../base/text.ts";
import type { Follower } from "./read/follower.ts";
import { parseReadyOptions, type ReadyOptions } from "./read/ready.ts";

const MAX_NAMED = 20;

/** Waits for all of the mirrors, except those that are closed meanwhile. */
export async function allReady(
  mirrors: [key: string, Pick<Follower<unknown>, "ready">][],
  options: ReadyOptions,
): Promise<void> {
  const [timeoutMs, given] = parseReadyOptions(options);
  given?.throwIfAborted();
  // A signal of our own takes a listener for each mirror, of which Node would warn on the caller's.
  const signal = given && AbortSignal.any([given]);
  if (signal) setMaxListeners(0, signal);
  const results = await Promise.allSettled(
    mirrors.map(([, mirror]) => mirror.ready(timeoutMs, signal)),
  );
  given?.throwIfAborted();
  // In the order of the mirrors, since timers of equal length may fire in any order.
  const failures = new Map<string, Error>();
  for (const [i, result] of results.entries()) {
    const hasFailed = result.status === "rejected" && !hasCode(result.reason, "CLOSED");
    if (hasFailed) failures.set(mirrors[i][0], result.reason);
  }
  if (failures.size === 0) return;
  const [cause] = failures.values();
  const names = [...failures.keys()].slice(0, MAX_NAMED).map(show).join(", ");
  const more = failures.size > MAX_NAMED ? ` and ${failures.size - MAX_NAMED} more` : "";
  throw new LastgoodError("NOT_READY", `Not ready: ${names}${more}. ${cause.message}`, { cause });
}
