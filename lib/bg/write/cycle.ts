// The way of one write. A scheduled load (load.ts) and `bg.publish` (publish.ts) both come here.
import { hasCode, toError } from "../../base/errors.ts";
import { ignore } from "../../base/wait.ts";
import { Claim } from "./claim.ts";
import { commitNew, commitUnchanged } from "./commit.ts";
import type { Encoded } from "./content/content.ts";
import type { Ending, Job, Task } from "./job.ts";
import { WriteLease } from "./lease.ts";
import { throughOutage } from "./outage.ts";
import { awaitStableVersion } from "./own_policy.ts";
import { collectSegments, compactInBackground, type Target } from "./target.ts";

export type Written = Ending & {
  readonly stamp: number;
  /** A lease that would have outlasted this write's stalls. */
  readonly neededLeaseMs: number;
  /** Settles when unused segments have been collected. */
  readonly collected: Promise<void>;
};

/**
 * Resolves to nothing if the lease is held elsewhere, or if the job finds nothing to do. Rejects
 * only if the write could not begin.
 */
export async function write<T>(target: Target<T>, job: Job<T>): Promise<Written | undefined> {
  // 1. Lease. It keeps writes to one dataset apart, across the fleet.
  const lease = await WriteLease.take(target.context, job.leaseMs);
  if (!lease) return undefined;
  let claim: Claim<T> | undefined;
  let ending: Ending;
  try {
    // 2. Claim. The job looks at the stored record, and answers with a task if a write is needed.
    //    Then a random token is stored. The commit is refused unless that token still stands, so a
    //    writer that was paused past its lease cannot overwrite its successor.
    await job.prepare();
    claim = await Claim.take(target, lease, job);
    if (!claim) return undefined;

    // Steps 3 to 6 are in the function below. Afterwards the task reports and records how they went.
    ending = await makeVersion(target, claim, claim.task);
    await claim.task.end(ending, claim.amend);
  } finally {
    claim?.close();
    await lease.release();
  }

  // 7. Tidy up, in the background. Segments that no kept version names any more are retired: they
  //    stay a little longer for slow readers. A merge that was too large for step 4 is done now.
  if (ending.result) compactInBackground(target);
  const collected = collectSegments(target).catch(ignore);
  return { ...ending, stamp: claim.stamp, neededLeaseMs: lease.neededMs, collected };
}

async function makeVersion<T>(target: Target<T>, claim: Claim<T>, task: Task<T>): Promise<Ending> {
  const { context: { clock }, content, memory } = target;
  const { signal, stamp } = claim;
  const { validate, needsPrevious } = task;
  // An error from the user's code must not be taken for an outage of ours, whatever its code.
  let isUsersTurn = false;
  try {
    // 3. Load. The user's code is given the latest stored version, which is downloaded first if
    //    another process wrote it. The code returns a value, or a table's rows or changes.
    await task.start?.();
    await memory.downloadMissing();
    const base = memory.values.latest;
    isUsersTurn = true;
    const encoded = await claim.within(task.timeoutMs, async (): Promise<Encoded> => {
      const draft = await content.draft(base, { signal, stamp, validate, needsPrevious });
      signal.throwIfAborted();
      const loaded = await task.load(draft, signal);
      signal.throwIfAborted();

      // 4. Encode. The schema and `validate` check the result. A plain value becomes bytes. A
      //    table's rows are compared with the stored ones, and those that differ become a new
      //    segment, called a delta. A table's own bytes are a manifest, which lists its segments.
      return await draft.encode(loaded);
    });
    isUsersTurn = false;

    // If the content is what is stored already, only its age is renewed. The base is not
    // the latest version if Redis has lost a later one that this process never downloaded.
    const isLatest = base && base.entry.version === memory.known.latest?.version;
    if (isLatest && base.entry.hash === encoded.hash) {
      return { result: await commitUnchanged(target, claim, base) };
    }

    // 5. Upload. New segments go up first, where no reader looks for them. A plain value has none.
    //    A publish tries this step and the next again during an outage. A load fails, and is retried.
    const packed = await encoded.pack();
    const { fresh } = packed;
    await throughOutage(clock, task.retryUntil, () => content.segments.upload(fresh, signal));

    // 6. Commit. One atomic step checks the token, stores the bytes under a new version, updates
    //    the record and announces it. Readers go on from there, in read/mirror.ts. With a roll-out
    //    policy, the same step pins readers to the stable version, and rollout/ takes over.
    await awaitStableVersion(target, signal);
    const result = await commitNew(target, claim, encoded.hash, packed).catch(async (error) => {
      // After any other error the commit may have landed, and then it needs its segments.
      if (hasCode(error, "LEASE_LOST")) await content.segments.discard(fresh);
      throw error;
    });
    return { result };
  } catch (thrown) {
    return { thrown, error: toError(thrown), byUser: isUsersTurn && thrown !== signal.reason };
  }
}
