import { checkOptional } from "../../base/check.ts";
import { type Duration, formatDuration, parseDurationOrZero } from "../../base/duration.ts";
import { LastgoodError } from "../../base/errors.ts";
import { show } from "../../base/text.ts";
import { ignore, Notifier } from "../../base/wait.ts";
import type { Context } from "../context.ts";
import { nameOf } from "../dataset.ts";
import { RecordUpdater } from "./updater.ts";
import { type DatasetRecord, nextStamp, type Outcome } from "./record.ts";

/** What a load published. */
export interface RefreshResult {
  /** The version that holds the result. Behind a pin, mirrors serve another. */
  version: number;
  /** False if the loader gave the content that was already there. */
  changed: boolean;
}

/** Options for `refresh`. */
export interface RefreshOptions {
  /**
   * Begins no load if one began within this time anywhere in the fleet, even one that failed. The
   * call then settles as that load did, or will.
   */
  ifOlderThan?: Duration;
  /** Gives the loader no checkpoint. */
  full?: boolean;
}

export interface LoadRequest {
  readonly ifOlderThanMs?: number;
  readonly full: boolean;
  readonly timeoutMs: number;
  readonly signal: AbortSignal;
}

const POLL_MS = 500;
const DEFAULT_LOAD_TIMEOUT_MS = 60_000;
/** How long to wait for a writer that has gone silent in the middle of a load. */
const BLOCKED_LOAD_MS = 20_000;

/** Takes anything, since `refresh` is often a callback, as in `process.on("SIGHUP", writer.refresh)`. */
export function parseRefreshOptions(given: unknown): Pick<LoadRequest, "ifOlderThanMs" | "full"> {
  const { ifOlderThan, full = false } = Object(given) as RefreshOptions;
  checkOptional("full", full, "boolean");
  const ifOlderThanMs = ifOlderThan === undefined
    ? undefined
    : parseDurationOrZero("ifOlderThan", ifOlderThan);
  return { ifOlderThanMs: ifOlderThanMs || undefined, full };
}

/** Asks the writers of a dataset for a load, and waits for one that began after the request. */
export async function requestLoad(
  { backend, clock, leaseMs }: Context,
  id: string,
  { ifOlderThanMs, full, timeoutMs, signal }: LoadRequest,
): Promise<Outcome> {
  const { datasets } = backend;
  const updater = new RecordUpdater(datasets, id);
  const notifier = new Notifier();
  let heard = false;
  const wake = (): void => {
    heard = true;
    notifier.notify();
  };
  const unwatch = datasets.watch(id, { announced: wake, resync: wake });
  signal.addEventListener("abort", wake);
  const startedAt = clock.monotonic();
  let writerSeenAt = startedAt;
  /** Any load that began after this stamp will do. */
  let stamp: number | undefined;
  /** Set while we wait for a load that had already begun: until when it can still be running. */
  let runningUntil: number | undefined;
  try {
    while (true) {
      signal.throwIfAborted();
      heard = false;
      const alive = (await datasets.writers(id)).length > 0;
      let asked = stamp;
      const { record } = await updater.update((record) => {
        const { request, run, plan, outcome } = record;
        const now = backend.now();
        asked = stamp;
        const isRecent = ifOlderThanMs && run &&
          now < Math.max(run.startedAt + ifOlderThanMs, outcome?.holdUntil ?? 0);
        if (!stamp && isRecent) {
          runningUntil = run.startedAt + (plan?.timeoutMs ?? DEFAULT_LOAD_TIMEOUT_MS) + leaseMs;
          asked = run.stamp - 1;
          return undefined;
        }
        if (!alive || (run && now < (runningUntil ?? 0))) return undefined;
        if (stamp && (request?.stamp ?? 0) >= stamp) return undefined;
        // Share a request that no load has taken up yet, so that a burst of calls makes one load.
        const pending = request && request.stamp > (run?.stamp ?? 0) ? request : undefined;
        // After a wipe we ask again with the first stamp, since any load that began after it will do.
        asked = stamp ?? pending?.stamp ?? nextStamp(record, now);
        if (!stamp && pending && (pending.full || !full)) return undefined;
        // Under a new stamp, or a writer that remembers the old request would not notice.
        if (!stamp && pending) asked = nextStamp(record, now);
        return { record: { ...record, request: { stamp: asked, ...full && { full } } } };
      });
      const { outcome } = record;
      stamp = asked;
      if (stamp && outcome && outcome.stamp > stamp) return outcome;

      const now = clock.monotonic();
      if (alive) writerSeenAt = now;
      const leftMs = startedAt + timeoutMs - now;
      // A loader that blocks its event loop also keeps its writer from showing that it is alive.
      const silent = alive ? undefined : unfinishedRun(record, backend.now(), leaseMs);
      if (!alive && now - writerSeenAt >= (silent ? BLOCKED_LOAD_MS : backend.absenceMs)) {
        throw noWriter(id, silent);
      }
      if (silent && leftMs <= 0) throw noWriter(id, silent);
      if (leftMs <= 0) {
        throw new LastgoodError("TIMEOUT", `No load ended within ${formatDuration(timeoutMs)}`);
      }
      if (!heard) await notifier.wait(clock, Math.min(POLL_MS, leftMs));
    }
  } finally {
    unwatch();
    signal.removeEventListener("abort", wake);
  }
}

export function resultOf({ result, error }: Outcome): RefreshResult {
  if (error) throw new LastgoodError(error.code, error.message);
  return { ...result! };
}

/** Hands on a tick that reached a worker without the loader, as can happen within a group. */
export async function forwardTick({ backend }: Context, id: string): Promise<void> {
  await new RecordUpdater(backend.datasets, id).update((record) => {
    const { plan, pause, request, run } = record;
    const busy = (run && !run.ended) || (request?.stamp ?? 0) > (run?.stamp ?? 0);
    if (!plan || pause?.paused || busy) return undefined;
    return { record: { ...record, request: { stamp: nextStamp(record, backend.now()) } } };
  }).catch(ignore);
}

/** For how long a load has been running, if it has not ended and still could. */
function unfinishedRun(
  { run, plan }: DatasetRecord,
  now: number,
  leaseMs: number,
): { forMs: number } | undefined {
  const forMs = run && !run.ended ? now - run.startedAt : Infinity;
  return forMs < (plan?.timeoutMs ?? DEFAULT_LOAD_TIMEOUT_MS) + leaseMs ? { forMs } : undefined;
}

export function noWriter(id: string, unfinished?: { forMs: number }): LastgoodError {
  const known = unfinished
    ? `A load began ${
      formatDuration(unfinished.forMs)
    } ago and has not ended. Its worker has died, or is blocked and may still publish`
    : "Is a worker running?";
  return new LastgoodError(
    "UNAVAILABLE",
    `Cannot refresh ${show(nameOf(id).key)}: no writer answered. ${known}`,
  );
}
