// How a mirror notices that Redis has lost published data which no writer can load again.
import { LastgoodError } from "../../base/errors.ts";
import type { DatasetRecord, Entry } from "../record/record.ts";
import type { MirrorState } from "./state.ts";

/** Set if `next` descends from a change that was applied to an earlier version than the mirror holds. */
export function lostChanges({ held }: MirrorState, next: Entry): Error | undefined {
  if (held?.source !== "live") return undefined;
  const { version } = held.entry;
  const gap = next.gaps?.find(([from, to]) => from < version && version < to);
  return gap && new LastgoodError(
    "DATA_LOST",
    `Redis has lost the changes after version ${gap[0]}, up to at least ${version}, and a ` +
      "later change was published without them. Publish them again",
  );
}

/** Set if the record lacks what the mirror held before the record was read, and no loader will bring it back. */
export function lostValue(
  { held, known }: MirrorState,
  { latest }: DatasetRecord,
): Error | undefined {
  if (held?.source !== "live" || known.plan || (latest?.stamp ?? 0) >= held.entry.version) {
    return undefined;
  }
  return new LastgoodError(
    "DATA_LOST",
    `Redis has lost version ${held.entry.version}, or the dataset was removed. It has no loader. ` +
      "To put it back, publish what this mirror holds",
  );
}
