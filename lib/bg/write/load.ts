// A run of a loader, as a job for the cycle: its events, and its start and outcome in the record.
import { codeOf, messageOf } from "../../base/errors.ts";
import { userFrameOf } from "../../base/frame.ts";
import { thisPlace } from "../../base/instance.ts";
import { crc32 } from "../../base/platform.ts";
import { ignore, once } from "../../base/wait.ts";
import type { LoadTrigger } from "../../observe/events.ts";
import type { DatasetContext } from "../context.ts";
import type { DatasetName } from "../dataset.ts";
import { withError } from "../record/errors.ts";
import {
  type DatasetRecord,
  type Entry,
  nextStamp,
  type Outcome,
  type Run,
} from "../record/record.ts";
import type { RefreshResult } from "../record/request.ts";
import type { Draft } from "./content/content.ts";
import { retryTime } from "./due.ts";
import type { Amend, Ending, Task } from "./job.ts";
import type { LoadMeter } from "./load_meter.ts";
import { Checkpoint } from "./loader/checkpoint.ts";
import { HINTS, holdOf, type LoadHints } from "./loader/hints.ts";
import type { Inputs, InputSnapshot } from "./loader/inputs.ts";
import type { Source, WriteSettings } from "./options.ts";
import { warn } from "./warnings.ts";

/** What a writer lends to each of its loads. */
export interface LoadParts<T> {
  readonly context: DatasetContext<T>;
  readonly settings: WriteSettings<T>;
  readonly loader: Source<unknown, T>;
  readonly meter: LoadMeter;
  readonly inputs?: Inputs;
}

interface LoadStart {
  readonly record: DatasetRecord;
  readonly stamp: number;
  readonly now: number;
  readonly trigger: LoadTrigger;
  /** A full load is given no checkpoint. */
  readonly full: boolean;
  readonly closing: AbortSignal;
  /** This writer is the one that registered last. */
  readonly isPlanner: boolean;
}

const RECENT_LOADS = 20;

export class Load<T> implements Task<T> {
  readonly claimed: DatasetRecord;
  readonly needsPrevious = true;
  readonly mayClearPolicy: boolean;
  readonly timeoutMs: number;
  readonly history: number;
  readonly validate: Task<T>["validate"];
  readonly #parts: LoadParts<T>;
  readonly #trigger: LoadTrigger;
  readonly #closing: AbortSignal;
  readonly #run: Run;
  readonly #inputs: InputSnapshot | undefined;
  readonly #checkpoint: Checkpoint;
  #startedAt = 0;
  #hadChanged = false;

  constructor(
    parts: LoadParts<T>,
    { record, stamp, now, trigger, full, closing, isPlanner }: LoadStart,
  ) {
    const { settings, inputs } = parts;
    const { request, outcome, run } = record;
    const attempt = trigger === "retry" ? run!.attempt + 1 : 1;
    const retryAt = retryTime(record, settings.retry, attempt, now);
    const isFullRequested = !!request?.full && request.stamp > (outcome?.stamp ?? 0);
    this.#parts = parts;
    this.#trigger = trigger;
    this.#closing = closing;
    this.#inputs = inputs?.snapshot(record);
    this.#checkpoint = new Checkpoint(full || isFullRequested, settings.fullEveryMs, now);
    this.#run = { stamp, startedAt: now, attempt, retryAt, inputs: this.#inputs?.versions };
    this.claimed = { ...record, run: this.#run };
    this.mayClearPolicy = isPlanner;
    this.timeoutMs = settings.timeoutMs;
    this.history = settings.history;
    this.validate = settings.validate;
  }

  async start(): Promise<void> {
    const { context: { reporter, clock }, inputs } = this.#parts;
    this.#startedAt = clock.monotonic();
    reporter.emit({ type: "load:start", ...this.#about });
    await inputs?.checkForCycle();
  }

  load(draft: Draft<T>, signal: AbortSignal): unknown {
    const { context, loader, meter } = this.#parts;
    const hints: LoadHints = {
      isFirstLoad: meter.successes === 0,
      maxValueBytes: context.serializer.maxBytes,
      maxTableBytes: context.dataset.table?.maxBytes,
      loader,
      signal,
      isFullDue: this.#checkpoint.isFullDue,
      countAsFull: this.#checkpoint.countAsFull,
      warn: (code, message) => warn(context, code, message),
    };
    // During a deploy, the stored value may come from a loader with fewer tables, or with other code.
    const stored = draft.usable?.entry;
    const base = this.#tables?.some((name) => !stored?.loaded?.includes(name)) ? undefined : stored;
    const checkpoint = this.#checkpoint.open(base);
    const mayPatch = !hints.isFirstLoad && !this.#checkpoint.isFull &&
      base?.derivedBy === this.#derivedBy;
    const compare = mayPatch ? this.#inputs?.changedSince(base!) : undefined;
    const changed = compare && once(compare);
    this.#hadChanged = !!changed;
    const given = {
      signal,
      // A getter, so that a loader that never looks at it does not pay for decoding it.
      get previous() {
        return draft.previous();
      },
      set previous(value) {
        Object.defineProperty(this, "previous", { value, writable: true });
      },
      attempt: this.#run.attempt,
      checkpoint,
      setCheckpoint: this.#checkpoint.set,
      inputs: this.#inputs?.values() ?? {},
      get changed() {
        return changed?.();
      },
      [HINTS]: hints,
    };
    return loader(given);
  }

  notes(hash: string): Partial<Entry> {
    const { inputs, stamp } = this.#run;
    const checkpoint = this.#checkpoint.toStore(hash);
    const fullAt = checkpoint !== undefined || inputs
      ? this.#checkpoint.fullAt(this.#hadChanged)
      : undefined;
    return {
      checkpoint,
      fullAt,
      inputs,
      derivedAt: inputs && stamp,
      derivedBy: this.#derivedBy,
      loaded: this.#tables,
    };
  }

  finish(record: DatasetRecord, result: RefreshResult): DatasetRecord {
    return this.#ended(record, { result });
  }

  async end({ result, error }: Ending, amend: Amend): Promise<void> {
    const { context: { reporter }, settings, meter } = this.#parts;
    const about = { ...this.#about, durationMs: this.#elapsed() };
    meter.add(about.durationMs, !result);
    if (result) return reporter.emit({ type: "load:success", ...about, ...result });
    reporter.emit({ type: "load:failure", ...about, error });
    reporter.call(settings.onError, error);
    // A load cut short by closing stays open in the record, for another writer to take up.
    if (!this.#closing.aborted) await amend((record) => this.#failed(record, error)).catch(ignore);
  }

  #failed(record: DatasetRecord, thrown: Error): DatasetRecord {
    const { context: { backend }, settings } = this.#parts;
    const error = { code: codeOf(thrown) ?? "LOAD_FAILED", message: messageOf(thrown) };
    const now = backend.now();
    const holdMs = holdOf(thrown);
    const holdUntil = holdMs && now + holdMs;
    const retryAt = retryTime(record, settings.retry, this.#run.attempt, now, holdUntil);
    const list = withError(record.errors?.list ?? [], {
      ...error,
      lastAt: now,
      writer: thisPlace(),
      frame: userFrameOf(thrown),
    });
    const errors = { stamp: this.#run.stamp, list };
    return this.#ended({ ...record, errors }, { error, holdUntil }, retryAt);
  }

  #ended(
    record: DatasetRecord,
    how: Pick<Outcome, "result" | "error" | "holdUntil">,
    retryAt?: number,
  ): DatasetRecord {
    const sample = [this.#parts.context.backend.now(), this.#elapsed(), how.error ? 1 : 0] as const;
    const recent = [sample, ...record.outcome?.recent ?? []].slice(0, RECENT_LOADS);
    const ended: DatasetRecord = {
      ...record,
      run: { ...this.#run, retryAt, ended: true },
      outcome: { stamp: this.#run.stamp, ...how, recent },
    };
    return this.#parts.inputs?.withStaleness(ended, nextStamp(ended, sample[0])) ?? ended;
  }

  get #tables(): string[] | undefined {
    const tables = this.#parts.context.dataset.table?.tables;
    return tables && [...tables.keys()];
  }

  get #derivedBy(): number | undefined {
    return this.#inputs && crc32(String(this.#parts.loader));
  }

  get #about(): DatasetName & { trigger: LoadTrigger; attempt: number } {
    return { ...this.#parts.context.name, trigger: this.#trigger, attempt: this.#run.attempt };
  }

  #elapsed(): number {
    return Math.round(this.#parts.context.clock.monotonic() - this.#startedAt);
  }
}
