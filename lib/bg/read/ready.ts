import { setMaxListeners } from "node:events";
import { checkOptions, hasMethods, refuse } from "../../base/check.ts";
import { type Duration, parseDuration } from "../../base/duration.ts";
import { hasCode, LastgoodError } from "../../base/errors.ts";
import { show } from "../../base/text.ts";
import type { MirrorSync } from "./mirror.ts";

/** Options for `mirror.ready` and `service.ready`. */
export interface ReadyOptions {
  /** Default `"30s"`. */
  timeout?: Duration;
  /** Ends the wait: the call rejects with the signal's reason. */
  signal?: AbortSignal;
}

const MAX_NAMED = 20;

export function parseReadyOptions(
  options: ReadyOptions,
): [timeoutMs: number, signal?: AbortSignal] {
  checkOptions("ready()", options, ["timeout", "signal"]);
  const { timeout, signal } = options;
  if (signal !== undefined && !hasMethods(signal, "throwIfAborted")) {
    refuse("signal", signal, "an AbortSignal");
  }
  return [parseDuration("timeout", timeout ?? "30s"), signal];
}

/** Waits for all of the mirrors, except those that are closed meanwhile. */
export async function allReady(
  mirrors: [key: string, Pick<MirrorSync<unknown>, "ready">][],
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
