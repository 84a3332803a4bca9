import type { CarriedValue } from "../../backend/dataset_store.ts";
import { Alarm } from "../../base/clock.ts";
import { formatDuration } from "../../base/duration.ts";
import { closedError, hasCode, LastgoodError, messageOf, toError } from "../../base/errors.ts";
import { dueAfter } from "../../base/schedule.ts";
import { show } from "../../base/text.ts";
import { backoff, coalesce, ignore, Notifier } from "../../base/wait.ts";
import type { DatasetContext } from "../context.ts";
import type { SharedTimers } from "./shared_timers.ts";
import type { ReadSettings } from "./options.ts";
import { type DatasetRecord, inputsStaleAt, parseRecord, servedEntry } from "../record/record.ts";
import { type ServedValue, ServedVersion } from "./served_version.ts";
import { SnapshotFollower } from "./snapshot_follower.ts";
import type { InputState } from "../record/input_state.ts";
import type { MirrorNote } from "./reader_reports.ts";

/** How a mirror is doing. Times are milliseconds since the Unix epoch. */
export interface MirrorStatus {
  state: "empty" | "fresh" | "stale";
  source: "none" | "fallback" | "snapshot" | "live";
  /** Grows with each changed publish, but not by one. */
  version: number | undefined;
  /** When this content was first published. */
  publishedAt: number | undefined;
  /** When a load last gave this content. */
  confirmedAt: number | undefined;
  /** The time since `confirmedAt`. */
  ageMs: number | undefined;
  pinned: boolean;
  /** Why the last pull failed, or why the newest value was refused. */
  error: Error | undefined;
}

/** How long a first pull may take before a snapshot counts as ready. */
const SNAPSHOT_GRACE_MS = 1000;
const FIRST_RETRY_MS = 100;
const MAX_RETRY_MS = 2000;
/** Longer, since each retry may download the value again. */
const MAX_CONTENT_RETRY_MS = 30_000;

/** Keeps one mirror up to date: it pulls on schedule, follows announcements and retries. */
export class MirrorSync<T> {
  readonly #context: DatasetContext<T>;
  readonly #settings: ReadSettings<T>;
  readonly #served: ServedVersion<T>;
  readonly #snapshot: SnapshotFollower<T>;
  readonly #retry: Alarm;
  readonly #stops: (() => void)[] = [];
  readonly #progress = new Notifier();
  #queue: Promise<unknown> = Promise.resolve();
  #message: { record: DatasetRecord; carried?: CarriedValue } | undefined;
  /** The first pull has ended or is overdue, so a snapshot is the best there is for now. */
  #firstTryEnded = false;
  #onProgress = ignore;
  /** Whether the last pull found a value in the backend. */
  #isLive = false;
  #failures = 0;
  #caughtUpAt = 0;
  #error: Error | undefined;
  #lastLoadError: string | undefined;
  #closed = false;

  constructor(
    context: DatasetContext<T>,
    settings: ReadSettings<T>,
    timers: SharedTimers,
    changed: (served: ServedValue, previous: ServedValue | undefined) => void,
  ) {
    const { backend, clock, id } = context;
    const pull = (): void => void this.pull().catch(ignore);
    this.#context = context;
    this.#settings = settings;
    this.#served = new ServedVersion(context, settings, changed);
    this.#snapshot = new SnapshotFollower(context, this.#served);
    this.#retry = new Alarm(clock);
    this.#stops.push(
      timers.add(settings.schedule, () => void this.#check().catch(ignore)),
      clock.after(SNAPSHOT_GRACE_MS, () => this.#endFirstTry()),
    );
    if (settings.push) {
      const announced = this.#announced.bind(this);
      this.#stops.push(backend.datasets.watch(id, { announced, resync: pull }));
    }
    this.#readSnapshot();
    pull();
  }

  get version(): number | undefined {
    return this.#served.current?.version;
  }

  /** For operators. */
  get note(): MirrorNote {
    const { push, schedule } = this.#settings;
    const { failure, current } = this.#served;
    const dueAt = dueAfter(schedule, this.#caughtUpAt);
    return {
      version: current?.entry.version ?? 0,
      push,
      dueAt: dueAt === Infinity ? undefined : dueAt,
      refusal: failure && this.#error &&
        { version: failure.entry.version, message: messageOf(failure.error).slice(0, 300) },
    };
  }

  get push(): boolean {
    return this.#settings.push;
  }

  readonly pull: () => Promise<void> = coalesce(async () => {
    const { backend, id } = this.#context;
    if (this.#closed) throw this.#closedError();
    const attempt = async (): Promise<void> => {
      const record = parseRecord(await backend.datasets.read(id));
      await this.#enqueue(() => this.#follow(record));
    };
    // A value can be replaced between the read and the fetch. That is no failure: read again.
    await this.#track(
      attempt().catch((error) => hasCode(error, "NOT_FOUND") ? attempt() : Promise.reject(error)),
    );
  });

  refresh(): Promise<void> {
    this.#served.clearRefusal();
    return this.#check();
  }

  async ready(timeoutMs: number, signal?: AbortSignal): Promise<void> {
    const { clock, name } = this.#context;
    const deadline = clock.monotonic() + timeoutMs;
    signal?.throwIfAborted();
    while (!this.isReady) {
      if (this.#closed) throw this.#closedError();
      if (clock.monotonic() >= deadline) {
        const cause = this.status().error ?? this.#whyEmpty();
        const message = `${show(name.key)} has no value after ${formatDuration(timeoutMs)}`;
        throw new LastgoodError("NOT_READY", `${message}. ${cause.message}`, { cause });
      }
      await this.#progress.wait(clock, deadline - clock.monotonic(), signal);
      signal?.throwIfAborted();
    }
  }

  get isReady(): boolean {
    const source = this.#served.current?.source;
    return source === "live" || (source === "snapshot" && this.#firstTryEnded);
  }

  status(): MirrorStatus {
    const { current: served } = this.#served;
    const now = this.#context.backend.now();
    const empty = this.#settings.fallback === undefined ? "none" : "fallback";
    return {
      state: !served ? "empty" : now > this.#staleAt(served.entry.confirmedAt) ? "stale" : "fresh",
      source: served?.source ?? empty,
      version: served?.version,
      publishedAt: served?.entry.publishedAt,
      confirmedAt: served?.entry.confirmedAt,
      ageMs: served && Math.max(0, now - served.entry.confirmedAt),
      pinned: this.#served.pinned,
      error: this.#error ?? (this.#isLive ? undefined : this.#snapshot.refusal),
    };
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
    this.#served.close();
    this.#retry.clear();
    for (const stop of this.#stops.splice(0)) stop();
    this.#progress.notify();
  }

  /** For a writer that derives its dataset from this one. */
  get asInput(): InputState {
    const { current, failure, known: { pin, plan, derived } } = this.#served;
    const entry = failure?.entry ?? current?.entry;
    const stamp = Math.max(entry?.stamp ?? 0, pin?.stamp ?? 0);
    return {
      value: current?.value,
      version: entry?.version,
      stamp,
      progress: Math.max(stamp, plan?.stamp ?? 0, derived?.stamp ?? 0),
      refusal: failure?.error,
      staleAt: current ? this.#staleAt(current.entry.confirmedAt) : 0,
    };
  }

  #staleAt(confirmedAt: number): number {
    return Math.min(this.#overdueAt(confirmedAt), inputsStaleAt(this.#served.known));
  }

  #overdueAt(confirmedAt: number): number {
    const { staleAfterMs, push, schedule: own } = this.#settings;
    if (staleAfterMs !== undefined) return confirmedAt + staleAfterMs;
    const writers = this.#served.known.plan?.schedule ?? {};
    const missedTwo = dueAfter(writers, dueAfter(writers, confirmedAt));
    // A mirror that only moves on request has no period to allow for.
    const checked = push ? Infinity : dueAfter(own, missedTwo);
    return checked === Infinity ? missedTwo : checked;
  }

  /** Not through the queue, where a download from a frozen Redis would hold the snapshot back. */
  async #readSnapshot(): Promise<void> {
    if (!this.#context.snapshots || this.#closed) return;
    await this.#snapshot.read();
    this.#progress.notify();
    this.#onProgress();
  }

  /** A pull on the mirror's schedule, or on request. */
  async #check(): Promise<void> {
    try {
      await this.pull();
    } finally {
      if (!this.#isLive) await this.#readSnapshot();
    }
  }

  #announced(bytes: Uint8Array, carried?: CarriedValue): void {
    try {
      const record = parseRecord(bytes);
      this.#served.learn(record);
      // Each message has the whole record, so of those that queue up only the last is needed.
      const queued = this.#message;
      this.#message = { record, carried: carried ?? queued?.carried };
      if (queued) return;
    } catch {
      return void this.pull().catch(ignore);
    }
    this.#enqueue(() => {
      const { record, carried } = this.#message!;
      this.#message = undefined;
      return this.#follow(record, carried);
    }).then(() => this.#succeeded(), () => this.pull().catch(ignore));
  }

  #follow(record: DatasetRecord, carried?: CarriedValue): Promise<void> {
    this.#isLive = !!servedEntry(record);
    this.#lastLoadError = record.outcome?.error?.message;
    return this.#served.follow(record, "live", carried);
  }

  #enqueue(task: () => Promise<void>): Promise<void> {
    const result = this.#queue.then(task);
    this.#queue = result.catch(ignore);
    return result;
  }

  async #track(pull: Promise<void>): Promise<void> {
    try {
      await pull;
      this.#succeeded();
    } catch (thrown) {
      this.#failed(toError(thrown));
      throw thrown;
    }
  }

  #succeeded(): void {
    this.#error = undefined;
    this.#caughtUpAt = this.#context.backend.now();
    this.#endFirstTry();
    if (this.#served.current?.source !== "live") return this.#retryWithin(MAX_RETRY_MS);
    this.#failures = 0;
    this.#retry.clear();
  }

  #failed(error: Error): void {
    const { reporter, name } = this.#context;
    if (this.#closed) return;
    // Report a failure once, not at each retry. The refusal of another version is a new failure.
    const repeated = hasCode(error, "REJECTED")
      ? error === this.#error
      : error.message === this.#error?.message;
    this.#error = error;
    this.#isLive = false;
    this.#endFirstTry();
    const content = hasCode(error, "DAMAGED") && this.#settings.push;
    this.#retryWithin(content ? MAX_CONTENT_RETRY_MS : MAX_RETRY_MS);
    if (repeated) return;
    reporter.emit({ type: "mirror:error", ...name, error });
    this.#context.inContext(() => reporter.call(this.#settings.onError, error));
  }

  #retryWithin(maxMs: number): void {
    if (this.#closed) return;
    this.#retry.set(
      backoff(++this.#failures, FIRST_RETRY_MS, maxMs),
      () => (this.#served.current ? this.pull() : this.#check()).catch(ignore),
    );
  }

  #endFirstTry(): void {
    this.#firstTryEnded = true;
    this.#progress.notify();
    this.#onProgress();
  }

  #whyEmpty(): LastgoodError {
    if (this.#lastLoadError) {
      return new LastgoodError("LOAD_FAILED", `Its last load failed: ${this.#lastLoadError}`);
    }
    return new LastgoodError(
      "NOT_FOUND",
      "Nothing has been published yet. Is a writer running, with this namespace and schemaVersion?",
    );
  }

  #closedError(): LastgoodError {
    return closedError(`the mirror of ${show(this.#context.name.key)}`);
  }
}
