import { Alarm } from "../../base/clock.ts";
import { hasCode, toError } from "../../base/errors.ts";
import { backoff, coalesce, ignore, Notifier } from "../../base/wait.ts";
import type { Carried } from "../feed.ts";
import type { InputState } from "../record/input_state.ts";
import type { MirrorNote } from "../record/reader_note.ts";
import type { DatasetRecord } from "../record/record.ts";
import { servedEntry } from "../record/served.ts";
import { type RolloutStatus, rolloutStatusOf } from "../rollout/status.ts";
import type { Wanted } from "./at_least.ts";
import { type Contact, whyEmpty } from "./contact.ts";
import type { MirrorContext } from "./context.ts";
import { lostValue } from "./loss.ts";
import { LocalMirror, type Outlet, type Update } from "./mirror.ts";
import type { ReadSettings } from "./options.ts";
import { CheckTimer } from "./check_timer.ts";
import { readAgain } from "./read_again.ts";
import { SnapshotFollower } from "./snapshot_follower.ts";
import { inputStateOf, type MirrorStatus, noteOf, statusOf, type View } from "./status.ts";
import { untilReady } from "./until_ready.ts";

/** How long a first pull may take before the snapshot is served. Until then, Redis may still withdraw it. */
const SNAPSHOT_GRACE_MS = 1000;
const FIRST_RETRY_MS = 100;
const MAX_RETRY_MS = 2000;
/** Longer, since each retry may download the value again. */
const MAX_CONTENT_RETRY_MS = 30_000;

/** Brings records to a mirror, one at a time: it pulls on schedule, hears announcements and retries. */
export class Follower<T> {
  readonly #context: MirrorContext<T>;
  readonly #settings: ReadSettings<T>;
  readonly #mirror: LocalMirror<T>;
  readonly #snapshot: SnapshotFollower<T>;
  readonly #contact: Contact = { hasTried: false, isLive: false, caughtUpAt: 0, failures: 0 };
  readonly #retry: Alarm;
  readonly #checks: CheckTimer;
  readonly #stops: (() => void)[] = [];
  readonly #progress = new Notifier();
  #queue: Promise<unknown> = Promise.resolve();
  /** An announcement that waits for its turn. */
  #waiting: Update | undefined;
  #lastRecord: DatasetRecord | undefined;
  #goingBack: Promise<void> | undefined;
  #onProgress = ignore;
  #closed = false;

  constructor(
    context: MirrorContext<T>,
    settings: ReadSettings<T>,
    outlet: Outlet,
  ) {
    const { feed, clock, schedules } = context;
    const pull = (): void => void this.pull().catch(ignore);
    this.#context = context;
    this.#settings = settings;
    this.#mirror = new LocalMirror(context, settings, outlet);
    this.#snapshot = new SnapshotFollower(context, this.#mirror);
    this.#retry = new Alarm(clock);
    this.#checks = new CheckTimer(clock, schedules, settings.schedule);
    if (context.isPassive) return;
    this.#stops.push(
      schedules.repeat(
        settings.schedule,
        () => (this.#checks.ticked(), void this.#check().catch(ignore)),
      ),
      clock.after(SNAPSHOT_GRACE_MS, () => this.#endTry()),
    );
    if (settings.push) {
      this.#stops.push(feed.watch({ announced: this.#announced.bind(this), resync: pull }));
    }
    pull();
  }

  get push(): boolean {
    return this.#settings.push;
  }

  get held(): View["state"]["held"] {
    return this.#mirror.state.held;
  }

  get note(): MirrorNote {
    return {
      ...noteOf(this.#view, this.#contact.caughtUpAt, !!this.#contact.error),
      ...this.#mirror.canary?.note,
    };
  }

  get rollout(): RolloutStatus | undefined {
    return rolloutStatusOf(this.#mirror.state.known, this.#context.feed.now());
  }

  get asInput(): InputState {
    return inputStateOf(this.#view, this.#mirror.value);
  }

  status(): MirrorStatus {
    const { error, isLive } = this.#contact;
    const now = this.#context.feed.now();
    return statusOf(
      this.#view,
      now,
      error ?? this.#loss ?? (isLive ? undefined : this.#snapshot.refusal),
    );
  }

  readonly pull = async (): Promise<void> => await (await this.#startPull()).done;

  /** One at a time. But a pull that waits for a slow `select` lets the next begin. */
  readonly #startPull: () => Promise<{ done: Promise<void> }> = coalesce(async () => {
    this.#mirror.checkOpen();
    let isSlow = ignore;
    const slow = new Promise<void>((resolve) => isSlow = resolve);
    const done = this.#pullOnce(isSlow).then(() => this.#succeeded(), (thrown) => {
      this.#failed(toError(thrown));
      throw thrown;
    });
    await Promise.race([slow, done.catch(ignore)]);
    return { done };
  });

  refresh(): Promise<void> {
    this.#mirror.clearRefusals();
    return this.#check();
  }

  /** Resolves once the mirror has gone back, if it can, and the rejection is reported. */
  async reject(cause: unknown, version?: number): Promise<void> {
    if (!this.#mirror.reject(cause, version)) return await this.#goingBack;
    this.#failed(this.#mirror.state.failure!.error);
    const reported = this.#context.reports?.now();
    // From the last record, so that a reader in a roll-out goes back at once, even without Redis.
    const record = this.#lastRecord;
    const moved = record && this.#enqueue(() => ({ record, source: "live" }));
    await (this.#goingBack = Promise.allSettled([moved, reported]).then(async () => {
      // The versions in that record may have been replaced since.
      if (!this.held!.isFallback) await this.pull().catch(ignore);
    }));
  }

  ready(timeoutMs: number, signal?: AbortSignal, wanted?: Wanted): Promise<void> {
    const following = {
      mirror: this.#mirror,
      progress: this.#progress,
      pull: this.pull,
      record: () => this.#lastRecord,
      error: () =>
        this.status().error ??
          (this.held ? undefined : whyEmpty(this.#contact, !!this.#lastRecord)),
    };
    return untilReady(this.#context, following, { timeoutMs, signal, wanted });
  }

  /** Calls back after each pull or announcement, whatever came of it. */
  onProgress(listener: () => void): void {
    this.#onProgress = listener;
  }

  /** Runs `stop` when the mirror closes. */
  onClose(stop: () => void): void {
    this.#stops.push(stop);
  }

  close(): void {
    this.#closed = true;
    this.#mirror.close();
    this.#retry.clear();
    for (const stop of this.#stops.splice(0)) stop();
    this.#progress.notify();
  }

  get #view(): View {
    return {
      state: this.#mirror.state,
      settings: this.#settings,
      schedules: this.#context.schedules,
      hasMissedChecks: this.#checks.hasStopped,
    };
  }

  get #loss(): Error | undefined {
    return this.#contact.missing ?? this.#mirror.state.loss;
  }

  /** Not through the queue, where a download from a frozen Redis would hold the snapshot back. */
  async #readSnapshot(): Promise<void> {
    if (!this.#context.snapshots || this.#closed) return;
    await this.#snapshot.read();
    this.#context.reports?.soon();
    this.#progress.notify();
    this.#onProgress();
  }

  async #pullOnce(isSlow: () => void): Promise<void> {
    const { feed } = this.#context;
    // From before the read, since an announcement that overtakes the reply is no sign of a loss.
    const before = this.#mirror.state;
    const record = await feed.record();
    const missing = lostValue(before, record);
    if (missing?.message !== this.#contact.missing?.message) this.#contact.missing = missing;
    try {
      await this.#enqueue(() => ({ record, source: "live", isSlow }));
    } catch (error) {
      if (!hasCode(error, "NOT_FOUND")) throw error;
      // The version was replaced between the read and the fetch. That is no failure: read again.
      const update = await readAgain(feed, record);
      await this.#enqueue(() => ({ ...update, isSlow }));
    }
  }

  /** A pull on the mirror's schedule, or on request. */
  async #check(): Promise<void> {
    try {
      await this.pull();
    } finally {
      if (!this.#contact.isLive) await this.#readSnapshot();
    }
  }

  #announced(record: DatasetRecord, carried?: Carried): void {
    this.#mirror.hear(record, carried);
    const { held, known } = this.#mirror.state;
    // Redis has been wiped, and the writer that has just claimed it needs to know the stable version.
    if (held && known.policy?.rollout && !servedEntry(record)) this.#context.reports?.now();
    if ((record.latest?.stamp ?? 0) >= (held?.entry.version ?? 0)) {
      this.#contact.missing = undefined;
    }
    // Each message has the whole record, so of those that queue up only the last is needed.
    const queued = this.#waiting;
    this.#waiting = { record, source: "live", carried: carried ?? queued?.carried };
    if (queued) return;
    this.#enqueue(() => {
      const update = this.#waiting!;
      this.#waiting = undefined;
      return update;
    }).then(() => this.#succeeded(), () => this.pull().catch(ignore));
  }

  /** `next` is asked for the update when its turn has come. The turn ends early if `select` is slow. */
  #enqueue(next: () => Update): Promise<void> {
    let endTurn = ignore;
    const result = this.#queue.then(() => {
      const update = next();
      this.#lastRecord = update.record;
      this.#contact.isLive = !!servedEntry(update.record);
      this.#contact.loadError = update.record.outcome?.error?.message;
      return this.#mirror.follow({ ...update, isSlow: () => (endTurn(), update.isSlow?.()) });
    });
    this.#queue = new Promise<void>((resolve) => result.then(endTurn = resolve, endTurn));
    return result;
  }

  #succeeded(): void {
    this.#checks.caughtUp();
    this.#contact.error = undefined;
    this.#contact.caughtUpAt = this.#context.feed.now();
    this.#endTry();
    if (this.#loss && this.#loss !== this.#contact.reportedLoss) {
      this.#report(this.#contact.reportedLoss = this.#loss);
    }
    if (this.held?.source !== "live") return this.#retryWithin(MAX_RETRY_MS);
    this.#contact.failures = 0;
    this.#retry.clear();
  }

  #failed(error: Error): void {
    if (this.#closed) return;
    if (hasCode(error, "UNAVAILABLE")) this.#mirror.lostContact();
    // Report a failure once, not at each retry. The refusal of another version is a new failure.
    const version = hasCode(error, "REJECTED")
      ? this.#mirror.state.failure?.entry.version
      : undefined;
    const repeated = error.message === this.#contact.error?.message &&
      version === this.#contact.refused;
    this.#contact.refused = version;
    this.#contact.error = error;
    this.#contact.isLive = false;
    this.#endTry();
    const content = hasCode(error, "DAMAGED") && this.#settings.push;
    this.#retryWithin(content ? MAX_CONTENT_RETRY_MS : MAX_RETRY_MS);
    if (!repeated) this.#report(error);
  }

  #report(error: Error): void {
    const { reporter, name } = this.#context;
    reporter.emit({ type: "mirror:error", ...name, error });
    this.#context.inContext(() => reporter.call(this.#settings.onError, error));
  }

  #retryWithin(maxMs: number): void {
    if (this.#closed || this.#context.isPassive) return;
    this.#retry.set(
      backoff(++this.#contact.failures, FIRST_RETRY_MS, maxMs),
      () => (this.held ? this.pull() : this.#check()).catch(ignore),
    );
  }

  #endTry(): void {
    // Even after a live value, since a later snapshot outranks a Redis that was restored from a dump.
    if (!this.#contact.hasTried) this.#readSnapshot();
    this.#contact.hasTried = true;
    this.#progress.notify();
    this.#context.reports?.soon();
    this.#onProgress();
  }
}
