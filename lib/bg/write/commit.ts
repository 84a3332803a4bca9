// The fenced commit that ends a write, with a new version or with the stored one renewed.
import { digest } from "../../base/digest.ts";
import { hasCode } from "../../base/errors.ts";
import { type DatasetRecord, entriesOf, type StoredValue } from "../record/record.ts";
import type { RefreshResult } from "../record/request.ts";
import { type Change, MAX_CARRIED_BYTES } from "../record/updater.ts";
import { withNewVersion } from "../rollout/transitions.ts";
import type { Claim } from "./claim.ts";
import type { Packed } from "./content/content.ts";
import { sendUntilAnswered, throughOutage } from "./outage.ts";
import { withOwnPolicy } from "./own_policy.ts";
import type { Target } from "./target.ts";

export async function commitNew<T>(
  target: Target<T>,
  claim: Claim<T>,
  hash: string,
  { bytes, segments, summary }: Packed,
): Promise<RefreshResult> {
  const { stamp: version, task } = claim;
  const { leaseMs } = target.context;
  const sha1 = (await digest("sha1", bytes)).toString("hex");
  const entry = {
    version,
    stamp: version,
    hash,
    sha1,
    bytes: bytes.length,
    ...summary,
    ...task.notes(hash),
  };
  const commit = (): Promise<RefreshResult> =>
    send(target, claim, { version, changed: true }, (record, now) => ({
      record: withNewVersion(
        record,
        { ...entry, publishedAt: now, confirmedAt: now },
        task.history,
        { now, leaseMs },
      ),
      put: new Map([[version, bytes]]),
      segments: [...segments].map(([id, { length }]) => ({ id, parts: length })),
      carry: bytes.length <= MAX_CARRIED_BYTES ? version : undefined,
    }));

  return await target.memory.values.whileCommitting(
    { version, bytes, segments },
    () =>
      commit().catch(async (error) => {
        // Redis has lost a segment that the new version builds on.
        if (!hasCode(error, "DAMAGED")) throw error;
        const restore = (): Promise<boolean> => target.content.segments.restore([{ segments }]);
        await throughOutage(target.context.clock, task.retryUntil, restore);
        return await commit();
      }),
  );
}

/** No bytes travel, unless it turns out that Redis's copy is damaged. */
export async function commitUnchanged<T>(
  target: Target<T>,
  claim: Claim<T>,
  { entry: { seeded: _, ...entry }, bytes }: StoredValue,
): Promise<RefreshResult> {
  const { version, hash } = entry;
  const renewed = { ...entry, ...claim.task.notes(hash), stamp: claim.stamp };
  const commit = (value: Pick<Change, "intact" | "put">): Promise<RefreshResult> =>
    send(target, claim, { version, changed: false }, (record, now) => ({
      record: { ...record, latest: { ...renewed, confirmedAt: now } },
      ...value,
    }));

  return await commit({ intact: entry }).catch((error) => {
    if (!hasCode(error, "DAMAGED")) throw error;
    return commit({ put: new Map([[version, bytes]]) });
  });
}

async function send<T>(
  { context, memory }: Target<T>,
  claim: Claim<T>,
  result: RefreshResult,
  changeOf: (record: DatasetRecord, now: number) => Change,
): Promise<RefreshResult> {
  const { backend, clock } = context;
  const { task } = claim;

  function decide(record: DatasetRecord): Change | undefined {
    // An earlier try whose reply was lost may have landed.
    if (entriesOf(record).some(({ stamp, version }) => [stamp, version].includes(claim.stamp))) {
      return undefined;
    }
    claim.check(record);
    task.precondition?.(record);
    const change = changeOf(withOwnPolicy(context, record, task.mayClearPolicy), backend.now());
    const finished = task.finish?.(change.record, result) ?? change.record;
    return { ...change, record: finished, owner: claim.token };
  }

  task.beforeCommit?.();
  await sendUntilAnswered(clock, task.retryUntil, () => memory.update(decide));
  return result;
}
