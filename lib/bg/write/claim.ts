import { randomUUID } from "node:crypto";
import { loadTimedOut } from "../../base/errors.ts";
import { abortable } from "../../base/wait.ts";
import { type DatasetRecord, nextStamp } from "../record/record.ts";
import { fenced } from "../record/updater.ts";
import type { Amend, Job, Task } from "./job.ts";
import type { WriteLease } from "./lease.ts";
import type { Target } from "./target.ts";

/** The right to commit one version. Its signal aborts once the work can no longer be published. */
export class Claim<T> {
  /** Redlock gives no token to fence with, so the claim stores one beside the data. */
  readonly token: string;
  /** Orders this write among all others. It becomes the version, if the content is new. */
  readonly stamp: number;
  readonly task: Task<T>;
  readonly #target: Target<T>;
  readonly #lease: WriteLease;
  readonly #controller = new AbortController();
  readonly #stops: (() => void)[] = [];

  /** Resolves to nothing if the job finds nothing to do. */
  static async take<T>(
    target: Target<T>,
    lease: WriteLease,
    job: Job<T>,
  ): Promise<Claim<T> | undefined> {
    const token = randomUUID();
    const { change } = await target.memory.update((record) => {
      const now = target.context.backend.now();
      const stamp = nextStamp(record, now);
      const task = job.plan(record, stamp, now);
      if (!task) return undefined;
      lease.check();
      return { record: task.claimed, claim: token, stamp, task };
    });
    return change && new Claim(target, lease, job.signal, change);
  }

  private constructor(
    target: Target<T>,
    lease: WriteLease,
    closing: AbortSignal,
    { claim, stamp, task }: { claim: string; stamp: number; task: Task<T> },
  ) {
    this.token = claim;
    this.stamp = stamp;
    this.task = task;
    this.#target = target;
    this.#lease = lease;
    this.#abortWith(lease.signal);
    this.#abortWith(closing);
    this.#stops.push(target.memory.watch(() => {
      if (this.#isSuperseded(target.memory.known)) this.#abort(fenced());
    }));
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  /** Runs the user's code, for at most `timeoutMs`. */
  async within<Result>(timeoutMs: number, work: () => Promise<Result>): Promise<Result> {
    const { clock } = this.#target.context;
    const timeOut = (): void => this.#abort(loadTimedOut(timeoutMs));
    const deadline = clock.monotonic() + timeoutMs;
    const cancel = clock.after(timeoutMs, timeOut);
    try {
      const result = await abortable(this.signal, work());
      // A loader that blocks the event loop gives the timer no chance.
      if (clock.monotonic() > deadline) timeOut();
      this.signal.throwIfAborted();
      return result;
    } finally {
      cancel();
    }
  }

  /** Throws `LEASE_LOST` if this write must not be committed on top of `record`. */
  check(record: DatasetRecord): void {
    this.#lease.check();
    // 1. We claim, and Redis saves a dump that holds our token.
    // 2. Another writer takes over and publishes.
    // 3. The dump is restored, so the token matches again. Only the stamps show that we are late.
    if ((record.latest?.stamp ?? 0) > this.stamp || this.#isSuperseded(record)) throw fenced();
  }

  readonly amend: Amend = async (change) => {
    await this.#target.memory.update((record) => ({ record: change(record), owner: this.token }));
  };

  close(): void {
    for (const stop of this.#stops.splice(0)) stop();
  }

  /** Both the lease and the claim are lost. */
  #isSuperseded({ run, claim }: DatasetRecord): boolean {
    return this.#lease.lapsed && Math.max(run?.stamp ?? 0, claim?.stamp ?? 0) > this.stamp;
  }

  #abortWith(signal: AbortSignal): void {
    const abort = (): void => this.#abort(signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener("abort", abort);
    this.#stops.push(() => signal.removeEventListener("abort", abort));
  }

  #abort(reason: Error): void {
    this.#target.context.inContext(() => this.#controller.abort(reason));
  }
}
