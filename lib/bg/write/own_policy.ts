// What a write does about its dataset's roll-out policy.
import { RECOVERY_MS } from "../../backend/backend.ts";
import { Notifier } from "../../base/wait.ts";
import type { DatasetContext } from "../context.ts";
import type { DatasetRecord } from "../record/record.ts";
import { parsePolicy } from "../rollout/policy.ts";
import { withPolicy } from "../rollout/transitions.ts";

/**
 * A definition sets or clears the stored policy, and a plain key leaves it. Without `mayClear`, so
 * does a definition that has none: a worker that is about to be replaced must not switch it off.
 */
export function withOwnPolicy(
  { dataset, backend, leaseMs }: DatasetContext,
  record: DatasetRecord,
  mayClear: boolean,
): DatasetRecord {
  if (!dataset.rollout && (dataset.isPlainKey || !mayClear || !record.policy)) return record;
  return withPolicy(record, parsePolicy(dataset.rollout), { now: backend.now(), leaseMs });
}

/**
 * 1. Redis is wiped, and a process that has just started writes a bad version.
 * 2. That looks like a first version, which goes to all readers.
 * So under a policy, a write waits until other processes have had time to put back the stable version.
 */
export async function awaitStableVersion(
  { dataset, backend, clock }: DatasetContext,
  { policy, latest, origin }: DatasetRecord,
  signal: AbortSignal,
): Promise<void> {
  if (!(dataset.rollout || policy?.rollout) || backend.isEmbedded) return;
  const recordAgeMs = backend.now() - (origin?.stamp ?? 0);
  const waitMs = Math.max(
    await backend.recoveryMs(),
    latest ? 0 : Math.min(RECOVERY_MS, RECOVERY_MS - recordAgeMs),
  );
  if (waitMs > 0) await new Notifier().wait(clock, waitMs, signal);
  signal.throwIfAborted();
}
