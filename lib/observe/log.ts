import type { Clock } from "../base/clock.ts";
import { codeOf, messageOf } from "../base/errors.ts";
import { printable, show } from "../base/text.ts";
import type { ServiceEvent } from "./events.ts";
import { userFrameOf } from "../base/frame.ts";

/** Where warnings go. `console` and most logging libraries fit. */
export interface Logger {
  /** Gets each warning as plain text. */
  warn(message: string): void;
}

/** For what has no service to report to. */
interface Warning {
  type: string;
  name: string;
  error: Error;
}

const WINDOW_MS = 60_000;
const LINES_PER_WINDOW = 20;

/**
 * Returns a listener that logs the events that carry an error: each kind once a minute, and a
 * bounded number of lines in all, however many datasets fail.
 */
export function logWarnings(logger: Logger, clock: Clock): (event: ServiceEvent | Warning) => void {
  const logged = new Set<string>();
  let windowEnd = -Infinity;
  let folded = 0;
  let unreported = 0;

  return (event) => {
    if (!("error" in event)) return;
    if (clock.monotonic() >= windowEnd) {
      windowEnd = clock.monotonic() + WINDOW_MS;
      logged.clear();
      unreported = folded;
      folded = 0;
    }
    const name = "key" in event ? event.key : "name" in event ? event.name : undefined;
    const subject = name === undefined ? event.type : `${event.type} ${show(name)}`;
    const kind = `${subject} ${codeOf(event.error) ?? ""}`;
    if (logged.has(kind) || logged.size >= LINES_PER_WINDOW) {
      folded++;
      return;
    }
    logged.add(kind);
    const note = unreported > 0 ? ` (${unreported} earlier warnings were folded)` : "";
    unreported = 0;
    const frame = event.type === "load:failure" && userFrameOf(event.error);
    // Returned, so that a rejection is caught like any listener's.
    return logger.warn(
      `lastgood ${subject}: ${printable(messageOf(event.error))}${
        frame ? `, at ${frame}` : ""
      }${note}`,
    );
  };
}
