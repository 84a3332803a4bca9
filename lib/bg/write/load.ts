import { codeOf, hasCode, messageOf, toError } from "../../base/errors.ts";
import { ignore } from "../../base/wait.ts";
import type { LoadTrigger } from "../../observe/events.ts";
import type { DatasetContext } from "../context.ts";
import { type DatasetRecord, nextStamp, type Outcome, type Run } from "../record/record.ts";
import type { RefreshResult } from "../record/request.ts";
import { retryTime } from "./due.ts";
import type { LoadMeter } from "./load_meter.ts";
import type { Source, WriteSettings } from "./options.ts";
import type { Publication } from "./publication.ts";
import { Checkpoint } from "./loader/checkpoint.ts";
import type { Producer } from "./content/content.ts";
import { HINTS, holdOf } from "./loader/hints.ts";
import type { Inputs, InputSnapshot } from "./loader/inputs.ts";
import { userFrameOf } from "../../base/frame.ts";
import { thisPlace } from "../../base/instance.ts";
import { withError } from "../record/errors.ts";

export interface LoadParts<T> {
  readonly context: DatasetContext<T>;
  readonly settings: WriteSettings<T>;
  readonly loader: Source<unknown, T>;
  readonly producer: Producer<T>;
  readonly meter: LoadMeter;
  readonly inputs?: Inputs;
}

export interface LoadEnd {
  readonly stamp: number;
  readonly result?: RefreshResult;
  readonly error?: Error;
}

/** Says, of the stored record, why a load should begin now, if it should. */
export type IsDue = (record: DatasetRecord) => LoadTrigger | undefined;

const RECENT_LOADS = 20;

/** One run of a loader: its events, and its start and outcome in the record. */
export class Load<T> {
  readonly #parts: LoadParts<T>;
  readonly #publication: Publication;
  #full: boolean;
  #run!: Run;
  #inputs: InputSnapshot | undefined;
  #startedAt = 0;

  /** A `full` load is given no checkpoint. */
  constructor(parts: LoadParts<T>, publication: Publication, full: boolean) {
    this.#parts = parts;
    this.#publication = publication;
    this.#full = full;
  }

  /** Resolves to nothing if no load is due. Rejects only if the claim fails. */
  async run(due: IsDue): Promise<LoadEnd | undefined> {
    const trigger = await this.#claim(due);
    if (!trigger) return undefined;
    const { context: { reporter, name, clock }, settings, meter } = this.#parts;
    const { stamp, attempt } = this.#run;
    const about = { ...name, trigger, attempt };
    this.#startedAt = clock.monotonic();
    reporter.emit({ type: "load:start", ...about });
    try {
      const result = await this.#loadAndCommit();
      meter.add(this.#elapsed(), false);
      reporter.emit({ type: "load:success", ...about, durationMs: this.#elapsed(), ...result });
      return { stamp, result };
    } catch (thrown) {
      const error = toError(thrown);
      meter.add(this.#elapsed(), true);
      reporter.emit({ type: "load:failure", ...about, durationMs: this.#elapsed(), error });
      reporter.call(settings.onError, error);
      // A load cut short by closing stays open in the record, for another writer to take up.
      if (!hasCode(this.#publication.signal.reason, "CLOSED")) {
        await this.#fail(error).catch(ignore);
      }
      return { stamp, error };
    }
  }

  async #claim(due: IsDue): Promise<LoadTrigger | undefined> {
    const { settings, inputs } = this.#parts;
    await inputs?.pull();
    let trigger: LoadTrigger | undefined;
    await this.#publication.claim((record, stamp, now) => {
      trigger = due(record);
      if (!trigger) return undefined;
      const { request, outcome, run } = record;
      this.#full ||= !!request?.full && request.stamp > (outcome?.stamp ?? 0);
      const attempt = trigger === "retry" ? run!.attempt + 1 : 1;
      const retryAt = retryTime(record, settings.retry, attempt, now);
      this.#inputs = inputs?.snapshot();
      this.#run = { stamp, startedAt: now, attempt, retryAt, inputs: this.#inputs?.versions };
      return { ...record, run: this.#run };
    });
    return trigger;
  }

  async #loadAndCommit(): Promise<RefreshResult> {
    const { context: { serializer }, settings, loader, producer, meter, inputs } = this.#parts;
    const { timeoutMs, validate, history } = settings;
    const publication = this.#publication;
    await inputs?.checkForCycle();
    const values = this.#inputs?.values() ?? {};
    const checkpoint = new Checkpoint(this.#full);
    const encoded = await publication.produce(timeoutMs, (base) =>
      producer.produce(base, {
        signal: publication.signal,
        stamp: publication.stamp,
        validate,
        load: (context, usable) =>
          loader(Object.assign(context, {
            attempt: this.#run.attempt,
            checkpoint: checkpoint.open(usable?.entry),
            setCheckpoint: checkpoint.set,
            inputs: values,
            [HINTS]: { isFirstLoad: meter.successes === 0, maxBytes: serializer.maxBytes },
          })),
      }));
    return await publication.commit(encoded, {
      history,
      notes: { checkpoint: checkpoint.toStore(encoded.hash), inputs: this.#run.inputs },
      finish: (record, result) => this.#ended(record, { result }),
    });
  }

  #fail(thrown: Error): Promise<void> {
    const { context: { backend }, settings } = this.#parts;
    const error = { code: codeOf(thrown) ?? "LOAD_FAILED", message: messageOf(thrown) };
    const holdMs = holdOf(thrown);
    return this.#publication.amend((record) => {
      const now = backend.now();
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
    });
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

  #elapsed(): number {
    return Math.round(this.#parts.context.clock.monotonic() - this.#startedAt);
  }
}
