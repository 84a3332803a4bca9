// Every change to which version is served, as a pure function from one record to the next.
import {
  type DatasetRecord,
  entriesOf,
  type Entry,
  nextStamp,
  type Pin,
  withoutCheckpoint,
} from "../record/record.ts";
import type { Halt, PinDetails, Policy, Rollout } from "../record/rollout.ts";
import {
  candidateOf,
  fallbacksOf,
  isLatestBlocked,
  isPinnedByOperator,
  pinnedEntry,
  servedEntry,
  wasServed,
} from "../record/served.ts";

/** When a change is made, and the lease of the service that makes it. */
export interface Moment {
  readonly now: number;
  readonly leaseMs: number;
}

const MAX_BLOCKED = 10;
const MAX_REASON_LENGTH = 300;
/** Below the time for which a reader's note counts. */
const MAX_SILENT_MS = 25_000;
const MIN_SILENT_MS = 500;
const RETRY = { firstMs: 1000, maxMs: 300_000 };
/** What a step may take beyond its bake before it counts as abandoned. */
const SLACK_MS = 5000;

/** `policy` is nothing to clear it. */
export function withPolicy(
  record: DatasetRecord,
  policy: Policy | undefined,
  moment: Moment,
): DatasetRecord {
  if (JSON.stringify(policy) === JSON.stringify(record.policy?.rollout)) return record;
  const next = { ...record, policy: { stamp: nextStamp(record, moment.now), rollout: policy } };
  return policy || !record.pin?.rollout
    ? next
    : settle(withPin(next, { rollout: undefined }, moment), moment);
}

/** A write has made a new version. It is served at once, unless something holds it back. */
export function withNewVersion(
  before: DatasetRecord,
  latest: Entry,
  history: number,
  moment: Moment,
): DatasetRecord {
  const stable = servedEntry(before);
  const fallback = stable && history > 0 && before.policy?.rollout
    ? fallbacksOf(before, stable)[0]
    : undefined;
  // However much content waits or halts, the candidate stays, and so does a version to go back to.
  const needed = [candidateOf(before)?.version, fallback?.version];
  const earlier = entriesOf({ ...before, pin: undefined })
    .filter(({ version }, i) => i < history || needed.includes(version)).map(withoutCheckpoint);
  const record = { ...before, latest, earlier };
  const { pin, policy } = before;
  if (!stable || !(policy?.rollout || pin?.isAutomatic || pin?.blocked)) return record;

  const unserved = [...pin?.unserved ?? [], latest.version];
  const held = isPinnedByOperator(before) ? {} : holding(stable, before);
  return settle(withPin(record, { ...held, unserved }, moment), moment);
}

/** With no roll-out running: serves the latest version, begins to roll it out, or goes on holding it back. */
export function settle(record: DatasetRecord, moment: Moment, freshAt = moment.now): DatasetRecord {
  const { pin, latest, policy } = record;
  if (!pin?.isAutomatic || pin.rollout || !latest) return record;
  if (isLatestBlocked(record)) return record;
  if (!policy?.rollout || latest.hash === pin.entry!.hash || wasServed(record, latest)) {
    return release(record, latest, "passed", moment);
  }
  if (moment.now < (pin.halt?.retryAt ?? 0)) return record;
  return withPin(record, {
    rollout: begin(record, policy.rollout, latest.version, freshAt, moment),
  }, moment);
}

/** After a loss of data nothing is known of the readers, so the steps start again. */
export function restart(record: DatasetRecord, moment: Moment): DatasetRecord {
  const { freshAt } = record.pin!.rollout!;
  const next = settle(withPin(record, { rollout: undefined }, moment), moment, freshAt);
  return next.pin!.rollout
    ? withRollout(next, { call: { at: moment.now, count: 1 } }, moment)
    : next;
}

export function withRollout(
  record: DatasetRecord,
  change: Partial<Rollout>,
  moment: Moment,
): DatasetRecord {
  const rollout = { ...record.pin!.rollout!, ...change };
  return withPin(record, { rollout: { ...rollout, dueAt: dueAt(rollout, moment) } }, moment);
}

/** The candidate becomes the stable version. Content that has waited for it goes next. */
export function pass(
  record: DatasetRecord,
  how: "passed" | "untried",
  moment: Moment,
): DatasetRecord {
  // Readers get the candidate late by design, so its age must not count against the next roll-out.
  return settle(release(record, candidateOf(record)!, how, moment), moment, 0);
}

export function halt(
  record: DatasetRecord,
  reason: string,
  reader: string | undefined,
  moment: Moment,
): DatasetRecord {
  const { rollout, halt: before } = record.pin!;
  const count = (before?.count ?? 0) + 1;
  const firstMs = Math.max(RETRY.firstMs, rollout!.bakeMs);
  const waitMs = count < 2
    ? 0
    : Math.min(firstMs * 2 ** (count - 2), Math.max(RETRY.maxMs, firstMs));
  const halted: Halt = {
    ...haltOf(rollout!.version, reason, moment),
    reader,
    step: rollout!.step + 1,
    steps: rollout!.steps.length,
    count,
    retryAt: moment.now + waitMs,
  };
  const blocked = blocking(record, candidateOf(record));
  return settle(withPin(record, { rollout: undefined, halt: halted, blocked }, moment), moment);
}

/** Gives the latest version to all, whatever holds it back. */
export function promote(record: DatasetRecord, moment: Moment): DatasetRecord {
  return release(record, record.latest!, "promoted", moment);
}

/** Withdraws a version from the whole fleet. If it is the served one, `fallback` takes its place. */
export function reject(
  record: DatasetRecord,
  entry: Entry,
  fallback: Entry | undefined,
  reason: string,
  moment: Moment,
): DatasetRecord {
  const { pin } = record;
  if (entry.version === pin?.rollout?.version) return halt(record, reason, undefined, moment);
  const same = entriesOf(record).filter(({ hash }) => hash === entry.hash).map(({ version }) =>
    version
  );
  const isServed = servedEntry(record)!.hash === entry.hash;
  const rejected = { ...haltOf(entry.version, reason, moment), count: pin?.halt?.count ?? 0 };
  return withPin(record, {
    ...isServed &&
      {
        ...holding(fallback!, record),
        isAutomatic: isPinnedByOperator(record) ? undefined : true,
        since: moment.now,
      },
    // Otherwise it is already held back, or is of the past, and the present halt says more.
    ...(isServed || entry.hash === record.latest?.hash) && { halt: rejected },
    ...candidateOf(record)?.hash === entry.hash && { rollout: undefined },
    blocked: blocking(record, entry),
    unserved: [...new Set([...pin?.unserved ?? [], ...same])],
  }, moment);
}

/** An operator's pin ends a roll-out. */
export function pinTo(record: DatasetRecord, entry: Entry, moment: Moment): DatasetRecord {
  const change = { entry: withoutCheckpoint(entry), isAutomatic: undefined, rollout: undefined };
  return withPin(record, { ...change, since: undefined, released: undefined }, moment);
}

/** What the operator pinned becomes the stable version, if the latest has yet to be rolled out. */
export function unpin(record: DatasetRecord, moment: Moment): DatasetRecord {
  const { pin, latest } = record;
  // Only a stamp is written, since mirrors may hold an operator's pin that a wipe took.
  if (!isPinnedByOperator(record)) return withPin(record, {}, moment);
  const stable = pin!.entry!;
  if (!latest || wasServed(record, latest)) return withPin(record, { entry: undefined }, moment);
  if (latest.version === stable.version) return promote(record, moment);
  const unserved = pin!.unserved!.filter((version) => version !== stable.version);
  return settle(withPin(record, { isAutomatic: true, unserved }, moment), moment);
}

function begin(
  record: DatasetRecord,
  policy: Policy,
  version: number,
  freshAt: number,
  moment: Moment,
): Rollout {
  const { now, leaseMs } = moment;
  // Soon enough that a halt comes within `bake` and `lease` of a death.
  const silentMs = Math.round(
    Math.max(MIN_SILENT_MS, Math.min(MAX_SILENT_MS, policy.bakeMs / 2 + 0.75 * leaseMs)),
  );
  // After a wipe, readers are listed again only when they next report.
  const isListStale = now - (record.restored?.stamp ?? -Infinity) < MAX_SILENT_MS;
  return {
    ...policy,
    id: Math.max(nextStamp(record, now), record.restored?.stamp ?? 0),
    version,
    step: 0,
    stepAt: now,
    call: isListStale ? { at: now, count: 1 } : undefined,
    silentMs,
    dueAt: dueAt(policy, moment),
    freshAt,
  };
}

function release(
  record: DatasetRecord,
  entry: Entry,
  how: NonNullable<PinDetails["released"]>["how"],
  moment: Moment,
): DatasetRecord {
  const { latest, earlier = [], pin } = record;
  const isLatest = entry.version === latest!.version;
  // The version that was stable stays stored, for `bg.reject` to go back to.
  const before = pinnedEntry(record);
  const keepsBefore = before && pin!.isAutomatic && earlier.length > 0;
  const kept = keepsBefore
    ? entriesOf(record).filter(({ version }) => version !== latest!.version)
    : earlier;
  const isOverridden = how === "promoted" && pin?.halt?.version === entry.version;
  // A source that goes back to the stable content has proved nothing, and may give the poison again.
  const isRevert = how === "passed" && entry.hash === before?.hash;
  const verdicts = isRevert ? {} : {
    halt: pin?.halt && !isOverridden ? { ...pin.halt, count: 0, retryAt: 0 } : undefined,
    // Content that waits may have been rejected meanwhile.
    blocked: !isLatest && isLatestBlocked(record) ? [latest!.hash] : undefined,
  };
  return withPin({ ...record, earlier: kept }, {
    entry: isLatest ? undefined : withoutCheckpoint(entry),
    isAutomatic: isLatest ? undefined : true,
    since: moment.now,
    rollout: undefined,
    ...verdicts,
    unserved: pin?.unserved?.filter((version) => version !== entry.version),
    released: { version: entry.version, how },
  }, moment);
}

function holding(stable: Entry, { pin, latest }: DatasetRecord): Partial<Pin> {
  const since = pin?.since ?? Math.max(pin?.stamp ?? 0, latest?.publishedAt ?? 0);
  return {
    entry: withoutCheckpoint(stable),
    isAutomatic: true,
    since: Math.max(since, stable.publishedAt),
  };
}

function blocking({ pin }: DatasetRecord, entry: Entry | undefined): string[] {
  return [...new Set([...entry ? [entry.hash] : [], ...pin?.blocked ?? []])].slice(0, MAX_BLOCKED);
}

function haltOf(version: number, reason: string, { now }: Moment): Halt {
  return {
    version,
    at: now,
    reason: reason.slice(0, MAX_REASON_LENGTH),
    step: 0,
    steps: 0,
    count: 0,
    retryAt: 0,
  };
}

function dueAt({ bakeMs }: Policy, { now }: Moment): number {
  return now + bakeMs + SLACK_MS;
}

function withPin(record: DatasetRecord, change: Partial<Pin>, { now }: Moment): DatasetRecord {
  const pin = { ...record.pin, ...change, stamp: nextStamp(record, now) };
  const stored = entriesOf({ ...record, pin }).map(({ version }) => version);
  const unserved = pin.unserved?.filter((version) => stored.includes(version));
  return { ...record, pin: { ...pin, unserved: unserved?.length ? unserved : undefined } };
}
