// How a mirror is doing, as users, operators and derived datasets see it. All are pure functions.
import { messageOf } from "../../base/errors.ts";
import type { InputState } from "../record/input_state.ts";
import type { MirrorNote } from "../record/reader_note.ts";
import { inputsStaleAt } from "../record/record.ts";
import { isPinnedByOperator, pinnedEntry, staleAtDespiteRollout } from "../record/served.ts";
import type { Schedules } from "./context.ts";
import type { ReadSettings } from "./options.ts";
import type { MirrorState } from "./state.ts";

/** How a mirror is doing. Times are milliseconds since the Unix epoch. */
export interface MirrorStatus {
  /** Empty until there is a value, which a fallback is not. For stale, see the option `staleAfter`. */
  state: "empty" | "fresh" | "stale";
  /** Where the result of `get()` came from. */
  source: "none" | "fallback" | "snapshot" | "live";
  /** Grows with each changed publish, but not by one. */
  version: number | undefined;
  /** When this content was first published. */
  publishedAt: number | undefined;
  /** When a load last gave this content. */
  confirmedAt: number | undefined;
  /** The time since `confirmedAt`. */
  ageMs: number | undefined;
  /** Whether `bg.pin` holds it at this version. */
  pinned: boolean;
  /** Why the last pull failed, or why the newest value was refused. */
  error: Error | undefined;
}

/** A mirror at one moment. */
export interface View {
  readonly state: MirrorState;
  readonly settings: Omit<ReadSettings<unknown>, "select">;
  readonly schedules: Schedules;
  /** Its timers have not run, so it cannot know what it has missed. */
  readonly hasMissedChecks?: boolean;
}

export function statusOf(view: View, now: number, error: Error | undefined): MirrorStatus {
  const { state: { held, known }, settings: { fallback, staleAfterMs } } = view;
  const isBlind = view.hasMissedChecks && staleAfterMs === undefined;
  return {
    state: !held ? "empty" : isBlind || now > staleAt(view) ? "stale" : "fresh",
    source: held?.source ?? (fallback === undefined ? "none" : "fallback"),
    version: held?.version,
    publishedAt: held?.entry.publishedAt,
    confirmedAt: held?.entry.confirmedAt,
    ageMs: held && Math.max(0, now - held.entry.confirmedAt),
    pinned: !!held && isPinnedByOperator(known) &&
      pinnedEntry(known)!.version === held.entry.version,
    error,
  };
}

/** For operators. `caughtUpAt` is when a pull last succeeded, and `isFailing` whether the last one failed. */
export function noteOf(
  { state: { held, failure, taking, known }, settings: { push, schedule }, schedules }: View,
  caughtUpAt: number,
  isFailing: boolean,
): MirrorNote {
  const dueAt = schedules.dueAfter(schedule, caughtUpAt);
  const hasStable = known.policy?.rollout && held?.source === "live" && !isPinnedByOperator(known);
  const stable = hasStable ? pinnedEntry(known) ?? held.entry : undefined;
  return {
    version: held?.entry.version ?? 0,
    stable: stable && { version: stable.version, hash: stable.hash },
    taking,
    push,
    dueAt: dueAt === Infinity ? undefined : dueAt,
    refusal: failure && isFailing
      ? { version: failure.entry.version, message: messageOf(failure.error).slice(0, 300) }
      : undefined,
  };
}

/** For a writer that derives its dataset from this one. */
export function inputStateOf(view: View, value: unknown): InputState {
  const { held, failure, known: { pin, plan, derived } } = view.state;
  const entry = failure?.entry ?? held?.entry;
  const stamp = Math.max(entry?.stamp ?? 0, pin?.stamp ?? 0);
  return {
    value,
    hash: held?.entry.hash,
    tables: held?.entry.table && value,
    version: entry?.version,
    stamp,
    progress: Math.max(stamp, plan?.stamp ?? 0, derived?.stamp ?? 0),
    refusal: failure?.error,
    staleAt: held ? staleAt(view) : 0,
  };
}

function staleAt(view: View): number {
  return Math.min(
    staleAtDespiteRollout(view.state.known, overdueAt(view)),
    inputsStaleAt(view.state.known),
  );
}

function overdueAt({ state: { held, known }, settings, schedules: { dueAfter } }: View): number {
  const { staleAfterMs, push, schedule: own } = settings;
  const { confirmedAt } = held!.entry;
  if (staleAfterMs !== undefined) return confirmedAt + staleAfterMs;
  const writers = known.plan?.schedule ?? {};
  const missedTwo = dueAfter(writers, dueAfter(writers, confirmedAt));
  // A mirror that only moves on request has no period to allow for.
  const checked = push ? Infinity : dueAfter(own, missedTwo);
  return checked === Infinity ? missedTwo : checked;
}
