import type { DatasetRecord } from "../record/record.ts";

/** A roll-out that is running, or a version that has been stopped. */
export interface RolloutStatus {
  /** A version that `bg.reject` has withdrawn counts as halted. */
  state: "running" | "halted";
  /** The version that is being tried, or that was stopped. */
  version: number;
  /** The step that it has reached, from 1. It is 0 for a version that was rejected outside a roll-out. */
  step: number;
  /** How many steps there are. */
  steps: number;
  /** Why it halted. A running one has a reason only if no process is left to move it on. */
  reason: string | undefined;
}

export function rolloutStatusOf(
  { pin }: Pick<DatasetRecord, "pin">,
  now: number,
): RolloutStatus | undefined {
  const { rollout, halt, isAutomatic } = pin ?? {};
  if (rollout) {
    const reason = now > rollout.dueAt
      ? "No process is moving it on. Start a worker, or run: lastgood rollout KEY"
      : undefined;
    return {
      state: "running",
      version: rollout.version,
      step: rollout.step + 1,
      steps: rollout.steps.length,
      reason,
    };
  }
  if (!isAutomatic || !halt) return undefined;
  const { version, step, steps, reason } = halt;
  return { state: "halted", version, step, steps, reason };
}
