// One call of `bg.publish`, as a job for the cycle. It is tried again until it gets the lease.
import { formatDuration } from "../../base/duration.ts";
import { hasCode, LastgoodError } from "../../base/errors.ts";
import { show } from "../../base/text.ts";
import { atMost, backoff, ignore } from "../../base/wait.ts";
import type { DatasetRecord } from "../record/record.ts";
import type { RefreshResult } from "../record/request.ts";
import { fenced } from "../record/updater.ts";
import { isChanges } from "../table/changes.ts";
import type { Draft } from "./content/content.ts";
import { write } from "./cycle.ts";
import type { Failure, Job, Task } from "./job.ts";
import { notModified } from "./loader/not_modified.ts";
import { DEFAULT_HISTORY, type WriteSettings } from "./options.ts";
import { throughOutage, UnknownOutcome } from "./outage.ts";
import { restoreSegments, seedFromSnapshot, type Target } from "./target.ts";

export interface PublishRequest<T> extends Pick<WriteSettings<T>, "validate" | "timeoutMs"> {
  /** A value, or a function of the previous one. */
  readonly given: unknown;
  /** On the monotonic clock. */
  readonly deadline: number;
  /** Aborts when closing runs out of time. */
  readonly signal: AbortSignal;
}

const SNAPSHOT_MS = 5000;

export class Publish<T> implements Job<T> {
  readonly signal: AbortSignal;
  readonly #target: Target<T>;
  readonly #request: PublishRequest<T>;
  /** We have begun to read an iterator, which a second try would find partly or wholly used up. */
  #spent = false;
  #registering: Promise<void> | undefined;

  constructor(target: Target<T>, request: PublishRequest<T>) {
    this.signal = request.signal;
    this.#target = target;
    this.#request = request;
  }

  async run(): Promise<RefreshResult> {
    const { clock, leaseReleased, name } = this.#target.context;
    /** Why the last try came to nothing, if that was an outage. */
    let outage: Error | undefined;
    for (let tries = 1; this.#leftMs > 0; tries++) {
      this.signal.throwIfAborted();
      const end = await write(this.#target, this)
        .catch((error): Failure => ({ error, thrown: error, byUser: false }));
      if (end?.result) return await end.collected.then(() => end.result);
      if (end && (end.byUser || !storedNothing(end.error))) throw end.thrown;
      if (this.#spent) throw cannotRepeat(name.key, end!.error);
      outage = hasCode(end?.error, "UNAVAILABLE") ? end.error : undefined;
      await leaseReleased.wait(clock, Math.min(this.#leftMs, backoff(tries, 2, 50)), this.signal);
    }
    throw outage ?? publishTimedOut(name.key, this.#request.timeoutMs);
  }

  async prepare(): Promise<void> {
    const { context: { backend, id, seeds }, memory } = this.#target;
    // We follow no announcements, so what we saw earlier may be out of date, and must not be used
    // for a repair.
    memory.forgetRecord();
    if (seeds && !await backend.datasets.read(id)) await seedFromSnapshot(this.#target);
  }

  plan(record: DatasetRecord, stamp: number): Task<T> {
    const { given, validate, deadline } = this.#request;
    const { latest, plan, earlier = [] } = record;
    if (!latest && dependsOnPrevious(given)) {
      const message = `Cannot change ${
        show(this.#target.context.name.key)
      }: it has no stored value`;
      throw new LastgoodError("NOT_FOUND", message);
    }
    const leftMs = (): number => this.#leftMs;
    return {
      claimed: { ...record, claim: { stamp } },
      get timeoutMs() {
        return Math.max(1, leftMs());
      },
      retryUntil: deadline,
      history: plan?.history ?? Math.max(DEFAULT_HISTORY, earlier.length),
      validate,
      load: (draft) => this.#load(draft, latest?.version),
      notes: () => ({ checkpoint: undefined, inputs: latest?.inputs }),
      beforeCommit: () => this.#register(),
      precondition(now) {
        // A writer has put back a later value than the one that we started from.
        if (now.latest?.version !== latest?.version) throw fenced();
      },
      end: async ({ result }) => result && await this.#afterCommit(result),
    };
  }

  #load({ usable, previous }: Draft<T>, latestVersion: number | undefined): unknown {
    const { context: { name }, content } = this.#target;
    const { given } = this.#request;
    this.#spent = content.usesUp(given);
    if (!dependsOnPrevious(given)) return given;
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
    if (!changed) await restoreSegments(this.#target).catch(ignore);
    // Still under the lease, or the next publisher's snapshot could be overwritten by ours.
    if (snapshots) await atMost(clock, Math.min(SNAPSHOT_MS, this.#leftMs), snapshots.flush(id));
  }

  get #leftMs(): number {
    return this.#request.deadline - this.#target.context.clock.monotonic();
  }
}

/** Whether the error is a passing one after which the publish can safely begin again. */
function storedNothing(error: unknown): boolean {
  return hasCode(error, "UNAVAILABLE", "LEASE_LOST") && !(error instanceof UnknownOutcome);
}

function dependsOnPrevious(given: unknown): boolean {
  return typeof given === "function" || given === notModified || isChanges(given);
}

function cannotRead(key: string): LastgoodError {
  const message = `Cannot change ${show(key)}: its value cannot be read with this definition. ` +
    "Publish a whole value";
  return new LastgoodError("DAMAGED", message);
}

function cannotRepeat(key: string, cause: Error): Error {
  if (!hasCode(cause, "LEASE_LOST")) return cause;
  const message = `Cannot publish ${show(key)}: its lease was lost, and an iterator ` +
    "cannot be read twice. Nothing was stored. Publish again, with a new one";
  return new LastgoodError("LEASE_LOST", message);
}

export function publishTimedOut(key: string, timeoutMs: number): LastgoodError {
  const message = `Cannot publish ${show(key)}: its lease was still held after ${
    formatDuration(timeoutMs)
  }`;
  return new LastgoodError("TIMEOUT", message);
}
