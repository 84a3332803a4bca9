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
  const failures = new Map<string, unknown>();
  await Promise.all(
    mirrors.map(([key, mirror]) =>
      mirror.ready(timeoutMs, signal).catch((error) =>
        hasCode(error, "CLOSED") || failures.set(key, error)
      )
    ),
  );
  given?.throwIfAborted();
  if (failures.size === 0) return;
  const [cause] = failures.values() as Iterable<Error>;
  const names = [...failures.keys()].slice(0, MAX_NAMED).map(show).join(", ");
  const more = failures.size > MAX_NAMED ? ` and ${failures.size - MAX_NAMED} more` : "";
  throw new LastgoodError("NOT_READY", `Not ready: ${names}${more}. ${cause.message}`, { cause });
}
