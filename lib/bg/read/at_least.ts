// `ready({ atLeast })`: whether a mirror has reached a version, and if it is not going to, why.
import { hasCode, LastgoodError } from "../../base/errors.ts";
import type { DatasetRecord, Entry, InputVersions } from "../record/record.ts";
import { isLatestBlocked, isPinnedByOperator, servedEntry } from "../record/served.ts";
import type { MirrorState } from "./state.ts";

export interface Wanted {
  readonly atLeast: number;
  /** The id of the input whose version `atLeast` is, if it is not the dataset's own. */
  readonly of?: string;
}

export function hasReached({ held }: MirrorState, wanted: Wanted): boolean {
  return !!held &&
    (satisfies(held.entry, wanted) || (!wanted.of && held.version >= wanted.atLeast));
}

/** Both records must have been read after the version was given out. `input` is that of `wanted.of`. */
export function obstacleTo(
  wanted: Wanted,
  { failure, known: { pin } }: MirrorState,
  stored: DatasetRecord,
  input: DatasetRecord | undefined,
): Error | undefined {
  const record = { ...stored, pin };
  const { latest, plan, pause, run, outcome } = record;
  const served = servedEntry(record);
  if (served && satisfies(served, wanted)) {
    // Damaged bytes get repaired.
    const isRefused = failure?.entry.version === served.version &&
      !hasCode(failure.error, "DAMAGED");
    return isRefused ? failure.error : undefined;
  }
  if (!wanted.of) return neverGiven(record, wanted) ?? heldBack(record, "It");
  if (latest && satisfies(latest, wanted)) return heldBack(record, "It");
  if (plan && !plan.inputs?.includes(wanted.of)) {
    return new LastgoodError("NOT_FOUND", "That dataset is not one of its inputs");
  }
  if (input && !((servedEntry(input)?.version ?? 0) >= wanted.atLeast)) {
    return neverGiven(input, wanted) ?? heldBack(input, "The input");
  }
  if (pause?.paused) return new LastgoodError("REJECTED", "It is paused");
  if (
    outcome?.error && outcome.stamp === run?.stamp &&
    versionIn(run.inputs, wanted.of) >= wanted.atLeast
  ) {
    return new LastgoodError(outcome.error.code, `Its last load failed: ${outcome.error.message}`);
  }
  return isPinnedByOperator(record) ? heldBack(record, "It") : undefined;
}

function satisfies({ version, inputs }: Entry, { atLeast, of }: Wanted): boolean {
  return (of ? versionIn(inputs, of) : version) >= atLeast;
}

function versionIn(inputs: InputVersions | undefined, id: string): number {
  return inputs && Object.hasOwn(inputs, id) ? inputs[id][0] : -1;
}

function neverGiven({ latest }: DatasetRecord, { atLeast }: Wanted): Error | undefined {
  return latest && latest.version >= atLeast
    ? undefined
    : new LastgoodError("NOT_FOUND", "No such version has been published");
}

/** A roll-out that is running is no obstacle, since it ends by itself. */
function heldBack(record: DatasetRecord, subject: string): Error | undefined {
  const { pin } = record;
  if (isPinnedByOperator(record)) {
    return new LastgoodError("REJECTED", `${subject} is pinned to version ${pin!.entry!.version}`);
  }
  if (pin?.rollout || !pin?.halt || !isLatestBlocked(record)) return undefined;
  // A feed tells its clients neither.
  const { version, reason } = pin.halt;
  return new LastgoodError(
    "REJECTED",
    `${subject} has halted${version ? ` at version ${version}. ${reason}` : ""}`,
  );
}
