import type { DatasetStatus } from "../record/status.ts";

/** Worst first. */
const CONDITIONS = [
  "stale",
  "empty",
  "readers lost",
  "halted",
  "stuck",
  "readers behind",
  "failing",
  "no worker",
  "pinned",
  "paused",
  "rolling out",
] as const;

export type Condition = typeof CONDITIONS[number];

/** What an operator should know about a dataset, worst first. None means that all is well. */
export function conditionsOf(status: DatasetStatus): Condition[] {
  const holds: Record<Condition, boolean> = {
    stale: status.state === "stale",
    empty: status.state === "empty",
    "readers behind": status.readersBehind > 0,
    "readers lost": hasLostMostReaders(status),
    halted: status.rollout?.state === "halted",
    stuck: status.rollout?.state === "running" && !!status.rollout.reason,
    "rolling out": status.rollout?.state === "running" && !status.rollout.reason,
    failing: !!status.lastError,
    // A dataset that has only been published to needs none.
    "no worker": status.writers === 0 && (!!status.schedule || status.state === "empty"),
    pinned: status.pinned,
    paused: status.paused,
  };
  return CONDITIONS.filter((condition) => holds[condition]);
}

/** Whether most of the readers that took the served version have vanished. */
function hasLostMostReaders({ readers, readersBehind, readersLost }: DatasetStatus): boolean {
  return readersLost > readers - readersBehind;
}

const byName = new Intl.Collator("en", { numeric: true }).compare;

/** Equals are in the order of their keys, with "tenant:40" before "tenant:120". */
export function worstFirst(all: readonly DatasetStatus[]): DatasetStatus[] {
  const groups = [...CONDITIONS, undefined].map((): DatasetStatus[] => []);
  for (const status of all.toSorted((a, b) => byName(a.key, b.key))) {
    groups.at(CONDITIONS.indexOf(conditionsOf(status)[0]))!.push(status);
  }
  return groups.flat();
}
