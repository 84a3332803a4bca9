// One call of `bg.publish`, as a job for the cycle. It is tried again until it gets the lease.
import { RECOVERY_MS } from "../../backend/backend.ts";
import { isRefusal } from "../../backend/refusal.ts";
import { formatDuration } from "../../base/duration.ts";
import { hasCode, LastgoodError } from "../../base/errors.ts";
import { show } from "../../base/text.ts";
import { abortable, atMost, backoff, ignore, Notifier } from "../../base/wait.ts";
import type { DatasetContext } from "../context.ts";
import type { DatasetRecord, Entry } from "../record/record.ts";
import type { RefreshResult } from "../record/request.ts";
import { fenced } from "../record/updater.ts";
import { isChanges } from "../table/changes.ts";
import type { Draft } from "./content/content.ts";
import { write } from "./cycle.ts";
import type { Failure, Job, Task } from "./job.ts";
import { notModified } from "./loader/not_modified.ts";
import { DEFAULT_HISTORY, type WriteSettings } from "./options.ts";
import { throughOutage, UnknownOutcome } from "./outage.ts";
import type { PublishTarget } from "./publish_target.ts";
import { recordFailure, type Target } from "./target.ts";

export interface PublishRequest<T> extends Pick<WriteSettings<T>, "validate" | "timeoutMs"> {
  /** A value, or a function of the previous one. */
  readonly given: unknown;
  /** On the monotonic clock. */
  readonly deadline: number;
  /** Aborts when closing runs out of time. */
  readonly signal: AbortSignal;
}

const SNAPSHOT_MS = 5000;

const MAX_GAPS = 4;
/** For this long after a value was put back, its missing segments may still be on their way. */
const RESTORING = { ms: 60_000, pollMs: 250 };

export class Publish<T> implements Job<T> {
  readonly signal: AbortSignal;
  readonly #kept: PublishTarget<T>;
  readonly #target: Target<T>;
  readonly #request: PublishRequest<T>;
  /** We have begun to read an iterator, which a second try would find partly or wholly used up. */
  #spent = false;
  #registering: Promise<void> | undefined;

  /** `context` is that of this call, whose async context the user's code runs in. */
  constructor(kept: PublishTarget<T>, context: DatasetContext<T>, request: PublishRequest<T>) {
    this.signal = request.signal;
    this.#kept = kept;
    this.#target = { ...kept.target, context };
    this.#request = request;
  }

  async run(): Promise<RefreshResult> {
    const { clock, leaseReleased, name } = this.#target.context;
    /** Why the last try came to nothing, if that was an outage. */
    let outage: LastgoodError | undefined;
    for (let tries = 1; this.#leftMs > 0; tries++) {
      this.signal.throwIfAborted();
      const end = await this.#catchUp().then(() => write(this.#target, this))
        .catch((error): Failure => ({ error, thrown: error, byUser: false }));
      if (end?.result) return await end.collected.then(() => end.result);
      if (end && (end.byUser || !storedNothing(end.error))) throw end.thrown;
      if (this.#spent && hasCode(end!.error, "LEASE_LOST")) throw cannotRepeat(name.key);
      outage = hasCode(end?.error, "UNAVAILABLE") ? end.error : undefined;
      if (this.#spent) break;
      const waitMs = Math.min(
        this.#leftMs,
        outage instanceof Recovering ? outage.leftMs : backoff(tries, 2, 50),
      );
      await (outage ? this.#sleep(waitMs) : leaseReleased.wait(clock, waitMs, this.signal));
    }
    if (!outage) throw publishTimedOut(name.key, this.#request.timeoutMs);
    throw isRefusal(outage) ? await this.#refused(outage) : outage;
  }

  prepare(): Promise<void> {
    return this.#kept.look();
  }

  plan(record: DatasetRecord, stamp: number): Task<T> {
    const { context: { name }, memory } = this.#target;
    const { given, validate, deadline } = this.#request;
    const { latest, plan, earlier = [] } = record;
    // The record has gone since `prepare`. The next try finds out whether it was removed.
    if (latest && !memory.stored.latest && !this.#kept.isWriters) throw fenced();
    if (!latest && dependsOnPrevious(given)) throw noValue(name.key);
    const leftMs = (): number => this.#leftMs;
    const isChange = dependsOnPrevious(given);
    return {
      claimed: { ...record, claim: { stamp } },
      get timeoutMs() {
        return Math.max(1, leftMs());
      },
      retryUntil: deadline,
      // The plan of release 0.1.0 does not say how many its loader keeps.
      history: plan?.history ?? Math.max(DEFAULT_HISTORY, plan ? earlier.length : 0),
      validate,
      needsPrevious: this.#needsPrevious,
      mayClearPolicy: true,
      start: isChange
        ? () => this.#checkRecovery(record).then(() => this.#download(latest!))
        : undefined,
      load: (draft) => this.#load(draft, latest?.version),
      notes: (hash) => ({
        checkpoint: undefined,
        inputs: latest?.inputs,
        ...hash !== latest?.hash && isChange && { gaps: gapsAfter(latest!, stamp) },
      }),
      beforeCommit: () => this.#register(),
      precondition(now) {
        // A writer has put back a later value than the one that we started from.
        if (now.latest?.version !== latest?.version) throw fenced();
      },
      end: async ({ result }) => result && await this.#afterCommit(result),
    };
  }

  /** Downloads and indexes the stored value before the lease is taken, so that other writers do not wait for it. */
  async #catchUp(): Promise<void> {
    const { context: { clock, name }, content, memory } = this.#target;
    if (!content.warmUp) return;
    const controller = new AbortController();
    const { signal } = controller;
    const abort = (): void =>
      controller.abort(this.signal.reason ?? stillDownloading(name.key, this.#request.timeoutMs));
    const cancel = clock.after(this.#leftMs, abort, { keepAlive: true });
    this.signal.addEventListener("abort", abort);
    try {
      await abortable(signal, this.#kept.download());
      if (memory.values.latest) {
        await content.warmUp(memory.values.latest, this.#needsPrevious, signal);
      }
    } finally {
      cancel();
      this.signal.removeEventListener("abort", abort);
    }
  }

  /**
   * 1. Changes 1 to 5 are acknowledged, and Redis restarts from a dump that has none of them.
   * 2. We reconnect first, and apply change 6 to the dump's value.
   * 3. Ours is now the latest version, so the processes that remember 1 to 5 cannot put them back.
   * So a change waits until those processes have had time to reconnect. After a wipe it waits too,
   * since the first value that is put back need not be the latest.
   */
  async #checkRecovery({ restored, latest }: DatasetRecord): Promise<void> {
    const { context: { backend }, memory: { values } } = this.#target;
    const sinceRestoreMs = Math.abs(backend.now() - (restored?.stamp ?? -Infinity));
    const leftMs = Math.max(await backend.recoveryMs(), RECOVERY_MS - sinceRestoreMs);
    if (leftMs > 0) throw new Recovering(leftMs);
    const isIncomplete = !values.valueOf(latest) && values.isIncomplete(latest!);
    if (isIncomplete && sinceRestoreMs < RESTORING.ms) throw new Recovering(RESTORING.pollMs);
  }

  /**
   * Downloads the version that a change applies to. If Redis has lost it since our claim, the publish
   * begins again. If it is stored but cannot be read, `#load` says so.
   */
  async #download(latest: Entry): Promise<void> {
    const { memory } = this.#target;
    await memory.downloadMissing();
    if (memory.values.valueOf(latest)) return;
    await this.#kept.look();
    if (memory.stored.latest?.version !== latest.version) throw fenced();
  }

  #load({ usable, previous }: Draft<T>, latestVersion: number | undefined): unknown {
    const { context: { name }, content, memory } = this.#target;
    const { given } = this.#request;
    this.#spent = content.usesUp(given);
    if (!dependsOnPrevious(given)) return given;
    // It has been removed since our claim.
    if (!memory.known.latest) throw noValue(name.key);
    if (!usable || usable.entry.version !== latestVersion) throw cannotRead(name.key);
    if (typeof given !== "function") return given;
    const value = previous();
    // Only decoding shows whether `undefined` is the value, or stands for one that cannot be read.
    if (content.unreadable.version === latestVersion) throw cannotRead(name.key);
    return given(value);
  }

  /** Lists the dataset. That travels together with the commit, and so costs no round trip of its own. */
  #register(): void {
    const { backend, clock, id } = this.#target.context;
    const register = (): Promise<void> => backend.datasets.register(id);
    this.#registering = throughOutage(clock, this.#request.deadline, register).catch(ignore);
  }

  /** The value is stored, so nothing here may fail the call. */
  async #afterCommit({ changed }: RefreshResult): Promise<void> {
    const { clock, id, snapshots } = this.#target.context;
    await this.#registering;
    // No writer may be there to put back a table's lost parts.
    if (!changed) await this.#kept.restoreSegments(this.#target.memory.known).catch(ignore);
    // Still under the lease, or the next publisher's snapshot could be overwritten by ours.
    if (snapshots) await atMost(clock, Math.min(SNAPSHOT_MS, this.#leftMs), snapshots.flush(id));
  }

  /** Redis has answered every try, and turned it down. */
  async #refused(cause: LastgoodError): Promise<LastgoodError> {
    const { backend, name } = this.#target.context;
    const message = `Cannot publish ${show(name.key)}. Nothing was stored. ${cause.message}`;
    const error = new LastgoodError(cause.code, message, { cause });
    await recordFailure(this.#target, error, (record) => {
      const at = backend.now();
      return {
        ...record,
        claim: { stamp: record.claim?.stamp ?? 0, error: { code: error.code, message, at } },
      };
    });
    return error;
  }

  #sleep(ms: number): Promise<void> {
    return new Notifier().wait(this.#target.context.clock, ms, this.signal);
  }

  get #needsPrevious(): boolean {
    return typeof this.#request.given === "function" || !!this.#request.validate;
  }

  get #leftMs(): number {
    return this.#request.deadline - this.#target.context.clock.monotonic();
  }
}

/** Whether the error is a passing one after which the publish can safely begin again. */
function storedNothing(error: unknown): boolean {
  return hasCode(error, "UNAVAILABLE", "LEASE_LOST") && !(error instanceof UnknownOutcome);
}

/** A loss of changes takes Redis a while, so only the long gaps are passed on. */
function gapsAfter({ version, gaps = [] }: Entry, stamp: number): Entry["gaps"] {
  const long = gaps.filter(([from, to]) => to - from >= RECOVERY_MS);
  return [[version, stamp] as const, ...long].slice(0, MAX_GAPS);
}

function dependsOnPrevious(given: unknown): boolean {
  return typeof given === "function" || given === notModified || isChanges(given);
}

function noValue(key: string): LastgoodError {
  return new LastgoodError("NOT_FOUND", `Cannot change ${show(key)}: it has no stored value`);
}

function cannotRead(key: string): LastgoodError {
  const message = `Cannot change ${show(key)}: its value cannot be read with this definition. ` +
    "Publish a whole value";
  return new LastgoodError("DAMAGED", message);
}

function cannotRepeat(key: string): LastgoodError {
  const message = `Cannot publish ${show(key)}: its lease was lost, and an iterator ` +
    "cannot be read twice. Nothing was stored. Publish again, with a new one";
  return new LastgoodError("LEASE_LOST", message);
}

function stillDownloading(key: string, timeoutMs: number): LastgoodError {
  const message = `Cannot publish ${show(key)}: the stored table was still being read after ` +
    `${formatDuration(timeoutMs)}. Nothing was stored. The next publish goes on from here`;
  return new LastgoodError("TIMEOUT", message);
}

class Recovering extends LastgoodError {
  readonly leftMs: number;

  constructor(leftMs: number) {
    super(
      "UNAVAILABLE",
      "Redis may have lost data, and changes wait for its repair. Nothing was stored",
    );
    this.leftMs = leftMs;
  }
}

export function publishTimedOut(key: string, timeoutMs: number): LastgoodError {
  const message = `Cannot publish ${show(key)}: its lease was still held after ${
    formatDuration(timeoutMs)
  }`;
  return new LastgoodError("TIMEOUT", message);
}
