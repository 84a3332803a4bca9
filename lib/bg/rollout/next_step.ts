// What a roll-out does next, as a pure function of the record, the readers' notes and the time.
import type { SeenNote } from "../../backend/dataset_store.ts";
import { formatDuration } from "../../base/duration.ts";
import { VANISHED_MS } from "../record/reader_note.ts";
import type { DatasetRecord } from "../record/record.ts";
import { bakedAt, type Invitation, rankOf, type Rollout } from "../record/rollout.ts";
import { candidateOf, isLatestBlocked } from "../record/served.ts";
import { countOf } from "./policy.ts";

export interface Observed {
  readonly notes: readonly SeenNote[];
  readonly now: number;
  /** Since when this process has been watching without a break. Silence before that proves nothing. */
  readonly watchedSince: number;
  /** When it last found Redis out of reach or restarted. */
  readonly outageAt?: number;
}

export type NextStep =
  /** Nothing is left to do until the record changes. */
  | { readonly action: "idle" }
  | { readonly action: "wait" }
  /** Serve or roll out content that has been waiting. */
  | { readonly action: "settle" }
  | { readonly action: "restart" }
  | { readonly action: "invite"; readonly change: Partial<Rollout> }
  /** Ask every reader to report. */
  | { readonly action: "call"; readonly change: Partial<Rollout> }
  | { readonly action: "advance"; readonly change: Partial<Rollout> }
  /** Show that a process is still at work on it. */
  | { readonly action: "extend" }
  | { readonly action: "pass"; readonly how: "passed" | "untried" }
  | { readonly action: "halt"; readonly reason: string; readonly reader?: string };

/** Time for a reader to answer. It doubles with each call, for readers that are far away or busy. */
const ANSWER_MS = { first: 1000, max: 16_000 };
/** How long a place is kept for a newly started reader, since one that has been running may be next to go. */
const REPLACEMENT_MS = { min: 1000, max: 5000 };
const MAX_REPLACEMENTS = 3;
/** After an outage or a deploy, how long readers get to show up before there is taken to be none. */
const RETURN_MS = 12_000;
const MAX_TAKING_MS = 600_000;
const EXTEND_BEFORE_MS = 2500;

const WAIT: NextStep = { action: "wait" };

/** A reader that has taken up an invitation. */
interface Member {
  readonly note: SeenNote;
  readonly round: number;
  readonly state: "baking" | "well" | "left" | "failed";
  /** It has held the candidate for `bake`, though perhaps not for this step. */
  readonly hasBaked: boolean;
  readonly reason?: string;
}

export function nextStep(record: DatasetRecord, observed: Observed): NextStep {
  const { pin, latest, restored } = record;
  const rollout = pin?.rollout;
  if (!rollout) {
    if (!pin?.isAutomatic || !latest || isLatestBlocked(record)) {
      return { action: "idle" };
    }
    return observed.now < (pin.halt?.retryAt ?? 0) ? WAIT : { action: "settle" };
  }
  if (!candidateOf(record) || (restored?.stamp ?? 0) > rollout.id) return { action: "restart" };
  const step = judge(rollout, observed);
  return step === WAIT && observed.now > rollout.dueAt - EXTEND_BEFORE_MS
    ? { action: "extend" }
    : step;
}

function judge(rollout: Rollout, observed: Observed): NextStep {
  const { now, notes } = observed;
  const members = notes.filter(({ trial }) => trial?.id === rollout.id).map((note) =>
    memberOf(note, rollout, observed)
  );
  const inState = (...states: Member["state"][]): Member[] =>
    members.filter(({ state }) => states.includes(state));
  const [failed, left, healthy] = [inState("failed"), inState("left"), inState("baking", "well")];
  const placed = failed.length + healthy.length;

  // 1. Halt if too many have failed, or if the version seems to make programs close.
  const haltForFailure = (): NextStep => ({
    action: "halt",
    reason: reasonOf(failed),
    reader: failed[0].note.reader,
  });
  if (failed.length > countOf(rollout.tolerance, Math.max(placed, rollout.size ?? 0), Math.floor)) {
    return haltForFailure();
  }
  const provenRound = highestRound(members.filter(({ hasBaked }) => hasBaked));
  const leftRound = highestRound(left.filter(({ hasBaked }) => !hasBaked));
  if (leftRound - provenRound >= MAX_REPLACEMENTS) {
    const reason = `${MAX_REPLACEMENTS} replacements in a row closed before they had held it for ${
      formatDuration(rollout.bakeMs)
    }`;
    return {
      action: "halt",
      reason,
      reader: left.find(({ round }) => round === leftRound)!.note.reader,
    };
  }

  // 2. Fill the step's places. Tolerated failures alone prove nothing, so one reader must be healthy.
  const heardSince = Math.max(now - VANISHED_MS, rollout.call?.at ?? 0);
  const others = notes.filter(({ joinedAt, trial, hasLeft, seenAt }) =>
    joinedAt !== undefined && trial?.id !== rollout.id && !hasLeft && seenAt >= heardSince
  );
  const readers = placed + others.length;
  const size = rollout.size ??
    Math.min(readers, countOf(rollout.steps[rollout.step], readers, Math.ceil));
  const missing = Math.max(size - placed, healthy.length === 0 ? 1 : 0);
  const leftAt = Math.max(0, ...left.map(({ note }) => note.seenAt));
  if (now < (rollout.call?.at ?? -Infinity) + answerMs(rollout) / 2) return WAIT;
  if (missing > 0) {
    const open = unanswered(rollout, members, now);
    if (open) return open;
    const isReplacing = rollout.size !== undefined && leftAt > rollout.stepAt;
    const replacing = isReplacing
      ? { leftAt, round: Math.max(leftRound, provenRound) + 1 }
      : undefined;
    // A reader that has started since may be the restart of one that the candidate killed.
    const pool = others.filter(({ joinedAt }) =>
      replacing || failed.length === 0 || joinedAt! < rollout.id
    );
    if (pool.length > 0) {
      return invite(rollout, pool, { missing, size, replacing, round: provenRound }, now);
    }
    if (healthy.length === 0) {
      if (failed.length > 0) return haltForFailure();
      // Readers that closed on the candidate say nothing for it, so it waits for the next to start.
      const isUnproven = left.length > 0 && !members.some(({ hasBaked }) => hasBaked);
      return isUnproven ? WAIT : withNobody(rollout, leftAt, observed);
    }
  }

  // 3. Go on once every reader of the step has said that it is well. Silence is never consent.
  if (healthy.some(({ state }) => state !== "well")) return WAIT;
  if (rollout.step + 1 === rollout.steps.length) return { action: "pass", how: "passed" };
  const change = { step: rollout.step + 1, stepAt: now, size: undefined, invitation: undefined };
  return { action: "advance", change };
}

function memberOf(note: SeenNote, rollout: Rollout, { now, watchedSince }: Observed): Member {
  const { heldAt, invitedAt, failure, round } = note.trial!;
  const hasBaked = heldAt !== undefined && note.seenAt >= heldAt + rollout.bakeMs;
  const as = (state: Member["state"], reason?: string): Member => ({
    note,
    round,
    state,
    hasBaked,
    reason,
  });
  const isWell = heldAt !== undefined && note.seenAt >= bakedAt(rollout, heldAt);
  if (failure !== undefined) return as("failed", failure);
  // One that was well when it closed has done its part for the step that it was in.
  if (note.hasLeft) return as(isWell && note.seenAt >= rollout.stepAt ? "well" : "left");
  if (now - Math.max(note.seenAt, watchedSince) > rollout.silentMs) {
    return as("failed", "A reader that was given it vanished or hung, without closing");
  }
  if (heldAt === undefined && now - invitedAt > MAX_TAKING_MS) {
    return as("failed", `A reader still did not hold it after ${formatDuration(MAX_TAKING_MS)}`);
  }
  return as(isWell ? "well" : "baking");
}

/** A reader that does not answer never touched the candidate, so it is no failure. It is only not there. */
function unanswered(rollout: Rollout, members: Member[], now: number): NextStep | undefined {
  const { invitation, call } = rollout;
  const answers = members.filter(({ note }) => note.trial!.invitedAt === invitation?.at).length;
  if (!invitation || answers >= invitation.count) return undefined;
  if (now < invitation.at + answerMs(rollout)) return WAIT;
  return {
    action: "call",
    change: { invitation: undefined, call: { at: now, count: (call?.count ?? 0) + 1 } },
  };
}

function invite(
  rollout: Rollout,
  pool: SeenNote[],
  { missing, size, replacing, round }: {
    missing: number;
    size: number;
    replacing?: { leftAt: number; round: number };
    round: number;
  },
  now: number,
): NextStep {
  let ordered = pool.map(({ reader, joinedAt }) => ({
    rank: rankOf(reader, rollout.version),
    joinedAt: joinedAt!,
  }))
    .sort((a, b) => replacing ? b.joinedAt - a.joinedAt : a.rank - b.rank);
  if (replacing) {
    const waitMs = Math.min(REPLACEMENT_MS.max, Math.max(REPLACEMENT_MS.min, rollout.bakeMs));
    if (now < replacing.leftAt + waitMs) {
      ordered = ordered.filter(({ joinedAt }) => joinedAt > rollout.id);
    }
  }
  const chosen = ordered.slice(0, missing);
  if (chosen.length === 0) return WAIT;
  const rangeOf = (values: number[]): [number, number] =>
    values.reduce(([from, to], value) => [Math.min(from, value), Math.max(to, value)], [
      Infinity,
      -Infinity,
    ]);
  const invitation: Invitation = {
    at: now,
    count: chosen.length,
    ranks: rangeOf(chosen.map(({ rank }) => rank)),
    joinedAt: rangeOf(chosen.map(({ joinedAt }) => joinedAt)),
    round: replacing?.round ?? round,
  };
  const isFirst = rollout.size === undefined;
  return {
    action: "invite",
    change: { invitation, ...isFirst && { size: Math.max(size, 1), grownAt: now } },
  };
}

/** With nobody to try the candidate on, it goes to all once readers have had time to show up. */
function withNobody(
  rollout: Rollout,
  leftAt: number,
  { now, outageAt = -Infinity }: Observed,
): NextStep {
  const returnBy = Math.max(outageAt, rollout.call?.at ?? -Infinity, leftAt || -Infinity) +
    RETURN_MS;
  return now < Math.max(rollout.stepAt + rollout.bakeMs, returnBy)
    ? WAIT
    : { action: "pass", how: "untried" };
}

function answerMs({ call }: Rollout): number {
  return Math.min(ANSWER_MS.max, ANSWER_MS.first * 2 ** Math.max(0, (call?.count ?? 0) - 1));
}

function highestRound(members: Member[]): number {
  return members.reduce((highest, { round }) => Math.max(highest, round), 0);
}

function reasonOf([first, ...others]: Member[]): string {
  return others.length > 0 ? `${others.length + 1} readers failed. ${first.reason}` : first.reason!;
}
