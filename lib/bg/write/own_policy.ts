// What a write does about its dataset's roll-out policy.
import { RECOVERY_MS } from "../../backend/backend.ts";
import type { SeenNote } from "../../backend/dataset_store.ts";
import { Notifier } from "../../base/wait.ts";
import type { DatasetContext } from "../context.ts";
import type { TableSettings } from "../dataset.ts";
import type { DatasetRecord, Entry } from "../record/record.ts";
import { parsePolicy } from "../rollout/policy.ts";
import { withPolicy } from "../rollout/transitions.ts";
import type { Target } from "./target.ts";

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
 * If none does, readers are pinned to the version that they say they hold, though its bytes are lost.
 */
export async function awaitStableVersion<T>(
  { context: { dataset, backend, clock, id }, memory }: Target<T>,
  signal: AbortSignal,
): Promise<void> {
  const { policy, latest, origin } = memory.known;
  if (!(dataset.rollout || policy?.rollout) || backend.isEmbedded) return;
  const recordAgeMs = backend.now() - (origin?.stamp ?? 0);
  const waitMs = Math.max(
    await backend.recoveryMs(),
    latest ? 0 : Math.min(RECOVERY_MS, RECOVERY_MS - recordAgeMs),
  );
  if (waitMs > 0) await new Notifier().wait(clock, waitMs, signal);
  signal.throwIfAborted();
  if (memory.known.latest) return;
  const entry = stableAmong(await backend.datasets.readerNotes(id), dataset.table);
  if (entry) memory.remember({ pin: { stamp: entry.stamp, entry, isAutomatic: true } });
}

/** The newest stable version that a reader names, as an entry that has no bytes. */
function stableAmong(
  notes: readonly SeenNote[],
  definition: TableSettings | undefined,
): Entry | undefined {
  const [stable] = notes.flatMap(({ stable }) => stable ?? []).sort((a, b) =>
    b.version - a.version
  );
  if (!stable) return undefined;
  const { version, hash } = stable;
  const table = definition &&
    {
      tables: definition.tables && true as const,
      rows: 0,
      bytes: 0,
      added: 0,
      changed: 0,
      removed: 0,
    };
  return {
    version,
    hash,
    table,
    stamp: version,
    publishedAt: version,
    confirmedAt: version,
    sha1: "",
    bytes: 0,
  };
}
