import { hasCode } from "../base/errors.ts";

/** Errors with which Redis turns a write down before it has done any of it. */
const REFUSAL = /^Cannot use Redis: .*\b(OOM|READONLY|NOPERM|LOADING|MISCONF|NOREPLICAS)\b/;

/** Whether Redis answered, and certainly stored nothing. After any other failure, a write may have landed. */
export function isRefusal(error: unknown): boolean {
  return reasonOf(error) !== undefined;
}

export function isOutOfMemory(error: unknown): boolean {
  return reasonOf(error) === "OOM";
}

function reasonOf(error: unknown): string | undefined {
  // A connection that is dropped for one command's READONLY fails the unanswered ones in these words.
  if (!hasCode(error, "UNAVAILABLE") || error.message.includes("the server is a replica")) {
    return undefined;
  }
  return REFUSAL.exec(error.message)?.[1];
}
