import { LastgoodError } from "../../base/errors.ts";

/** How the last attempts to follow the feed went. */
export interface Contact {
  /** The first pull has ended or is overdue. */
  hasTried: boolean;
  /** Whether the last pull found a value in the feed. */
  isLive: boolean;
  caughtUpAt: number;
  /** Pulls in a row that brought no live value. */
  failures: number;
  error?: Error;
  /** The version that `error` is the refusal of. */
  refused?: number;
  /** Set while the feed lacks the version that the mirror holds. */
  missing?: Error;
  /** The last loss of data that was reported. */
  reportedLoss?: Error;
  /** Why the writer's last load failed, which explains a mirror that stays empty. */
  loadError?: string;
}

export function whyEmpty({ loadError }: Contact, hasRecord: boolean): LastgoodError {
  if (!hasRecord) return new LastgoodError("UNAVAILABLE", "Redis or the feed has not answered yet");
  if (loadError) return new LastgoodError("LOAD_FAILED", `Its last load failed: ${loadError}`);
  return new LastgoodError(
    "NOT_FOUND",
    "Nothing has been published yet. Is a writer running, with this namespace and schemaVersion?",
  );
}
