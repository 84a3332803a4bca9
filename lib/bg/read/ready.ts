import { checkOptions, hasMethods, refuse } from "../../base/check.ts";
import { type Duration, parseDuration } from "../../base/duration.ts";

/** Options for `mirror.ready` and `service.ready`. */
export interface ReadyOptions {
  /** Default `"30s"`. */
  timeout?: Duration;
  /** Ends the wait: the call rejects with the signal's reason. */
  signal?: AbortSignal;
}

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
