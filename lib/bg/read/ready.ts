import { checkOptions, hasMethods, refuse } from "../../base/check.ts";
import { type Duration, parseDuration } from "../../base/duration.ts";
import { type DatasetName, idOf, toDataset } from "../dataset.ts";
import type { Wanted } from "./at_least.ts";

/** Options for `mirror.ready` and `service.ready`. */
export interface ReadyOptions {
  /** Default `"30s"`. */
  timeout?: Duration;
  /** Ends the wait: the call rejects with the signal's reason. */
  signal?: AbortSignal;
}

/** Options for `mirror.ready`. */
export interface MirrorReadyOptions extends ReadyOptions {
  /** Waits for this version or a later one, such as the one that `bg.refresh` gave in any process. */
  atLeast?: number;
  /** For a derived dataset: the input that `atLeast` is a version of. */
  of?: DatasetName | string;
}

export function parseWanted({ atLeast, of }: MirrorReadyOptions): Wanted | undefined {
  if (atLeast !== undefined && typeof atLeast !== "number") {
    refuse("atLeast", atLeast, "a version, as a number");
  }
  const input = of === undefined ? undefined : idOf(toDataset(of));
  return atLeast === undefined ? undefined : { atLeast, of: input };
}

export function parseReadyOptions(
  options: ReadyOptions,
  more: readonly string[] = [],
): [timeoutMs: number, signal?: AbortSignal] {
  checkOptions("ready()", options, ["timeout", "signal", ...more]);
  const { timeout, signal } = options;
  if (signal !== undefined && !hasMethods(signal, "throwIfAborted")) {
    refuse("signal", signal, "an AbortSignal");
  }
  return [parseDuration("timeout", timeout ?? "30s"), signal];
}
