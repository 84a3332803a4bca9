import { setMaxListeners } from "node:events";
import { Alarm } from "../../base/clock.ts";
import { coalesce, ignore, once } from "../../base/wait.ts";
import type { LoadTrigger } from "../../observe/events.ts";
import type { DatasetRecord } from "../record/record.ts";
import {
  type LoadRequest,
  parseRefreshOptions,
  type RefreshResult,
  requestLoad,
  resultOf,
} from "../record/request.ts";
import { write, type Written } from "./cycle.ts";
import { dueLoad } from "./due.ts";
import { Load, type LoadParts } from "./load.ts";
import { isFromOtherSource } from "./loader/hints.ts";
import type { Membership } from "./membership.ts";
import type { Target } from "./target.ts";

/** Says, of the stored record, why a load should begin now, if it should. */
type IsDue = (record: DatasetRecord) => LoadTrigger | undefined;

/** How soon to look again at a load that is due but could not begin. */
export const BLOCKED_MS = 500;

/** Begins a writer's loads, one at a time: those that are due, and those that are asked for. */
export class LoadRunner<T> {
  readonly #parts: LoadParts<T>;
  readonly #target: Target<T>;
  readonly #membership: Membership;
  readonly #report: (error: unknown) => void;
  readonly #nextLoad: Alarm;
  readonly #stopping = new AbortController();
  readonly #cuttingShort = new AbortController();
  #loading: Promise<unknown> | undefined;
  /** The stamp with which this writer last tried to claim. */
  #claimedStamp: number | undefined;
  #lastEnd: Written | undefined;
  /** A lost version that a load failed to replace. Later attempts follow the retries and ticks. */
  #notReplaced: number | undefined;
  /** The last tick, until the record shows that a load has dealt with it. It may have found the lease held. */
  #blockedTickAt: number | undefined;
  /** Longer than the service's after a load that blocked the event loop. */
  #leaseMs: number | undefined;

  constructor(
    parts: LoadParts<T>,
    target: Target<T>,
    membership: Membership,
    report: (error: unknown) => void,
  ) {
    this.#parts = parts;
    this.#target = target;
    this.#membership = membership;
    this.#report = report;
    this.#nextLoad = new Alarm(parts.context.clock);
    setMaxListeners(0, this.signal);
  }

  /** Aborts once no more loads will begin. */
  get signal(): AbortSignal {
    return this.#stopping.signal;
  }

  /** Settles when the load that is running has ended, and released its lease. */
  get loading(): Promise<unknown> | undefined {
    return this.#loading;
  }

  stop(reason: Error): void {
    this.#stopping.abort(reason);
    this.#nextLoad.clear();
  }

  /** Aborts the load that is running. */
  cutShort(reason: Error): void {
    this.#cuttingShort.abort(reason);
  }

  /** Calls made together share a load, which begins after the last of them. */
  refresh(options: unknown): Promise<RefreshResult> {
    const request = parseRefreshOptions(options);
    if (request.ifOlderThanMs) return this.#request(request);
    return (request.full ? this.#refreshFully : this.#refresh)();
  }

  readonly #refresh = coalesce(() => this.#loadNow(false));
  readonly #refreshFully = coalesce(() => this.#loadNow(true));

  async #loadNow(full: boolean): Promise<RefreshResult> {
    while (this.#loading) await this.#loading;
    this.signal.throwIfAborted();
    const end = await this.#attempt(() => "refresh", full);
    // The lease is elsewhere, so whoever gets it next runs the load.
    if (!end) return await this.#request({ full });
    return end.result ?? Promise.reject(end.error);
  }

  async #request(request: Pick<LoadRequest, "full" | "ifOlderThanMs">): Promise<RefreshResult> {
    const { context } = this.#parts;
    const { signal } = this;
    const outcome = await requestLoad(context, context.id, {
      ...request,
      timeoutMs: Infinity,
      signal,
    });
    // If the load ran here, the caller gets the loader's own error and not just its message.
    if (outcome.error && outcome.stamp === this.#claimedStamp) await this.#loading;
    if (outcome.stamp === this.#lastEnd?.stamp && this.#lastEnd.error) throw this.#lastEnd.error;
    return resultOf(outcome);
  }

  /** A stored value that this release cannot read counts as missing, so it is loaded again. */
  readonly checkReadable = once(async () => {
    const { context: { inContext }, content, memory } = this.#target;
    const held = memory.values.latest;
    if (!held || this.#loading || this.#lastEnd) return;
    if (await inContext(() => content.canRead(held, this.signal)).catch(ignore) === false) {
      this.loadIfDue();
    }
  });

  /** Begins a load if one is due. Ticks that come during a load are dropped, not queued. */
  async loadIfDue(tickAt?: number): Promise<void> {
    const { context: { backend }, settings: { immediate }, inputs, loader } = this.#parts;
    const { memory, content } = this.#target;
    const { joined } = this.#membership;
    if (!joined || this.signal.aborted) return;
    if (this.#loading) return void (this.#blockedTickAt = tickAt ?? this.#blockedTickAt);
    const blockedTickAt = this.#blockedTickAt;
    const due: IsDue = (record) =>
      dueLoad(record, {
        now: backend.now(),
        joined,
        immediate,
        inputs,
        lost: memory.isLost(record) && this.#notReplaced !== memory.known.latest?.version,
        unreadable: content.unreadable.version,
        isFromOtherSource: (entry) => isFromOtherSource(loader, entry),
        tickAt,
        blockedTickAt,
      });

    // Taking the lease costs a round trip, so ask our copy of the record first. Only a tick is
    // always checked against the stored record.
    if (tickAt !== undefined || due({ ...memory.known, latest: memory.stored.latest })) {
      this.#blockedTickAt = tickAt ?? blockedTickAt;
      await this.#attempt(due).catch(this.#report);
    } else {
      this.#blockedTickAt = undefined;
      const retryAt = memory.known.run?.retryAt ?? 0;
      if (retryAt > backend.now()) {
        this.#nextLoad.set(retryAt - backend.now(), () => this.loadIfDue());
      }
    }
  }

  /** Resolves to nothing if the lease is held, or if no load turns out to be due. */
  #attempt(due: IsDue, full = false): Promise<Written | undefined> {
    const attempt = this.#parts.context.inContext(() => this.#load(due, full));
    this.#loading = attempt.catch(ignore).then((end) => {
      this.#loading = undefined;
      if (this.signal.aborted) return;
      // Without an outcome in the record, the same cause would be due again at once, and again.
      if (end && end.stamp === this.#target.memory.known.outcome?.stamp) this.loadIfDue();
      else this.#nextLoad.set(BLOCKED_MS, () => this.loadIfDue());
    });
    return attempt;
  }

  async #load(due: IsDue, full: boolean): Promise<Written | undefined> {
    const { context, settings, inputs } = this.#parts;
    const { memory } = this.#target;
    const closing = this.#cuttingShort.signal;
    const end = await write(this.#target, {
      signal: closing,
      leaseMs: this.#leaseMs,
      prepare: async () => {
        this.signal.throwIfAborted();
        await inputs?.pull();
      },
      plan: (record, stamp, now) => {
        const trigger = due(record);
        if (!trigger) return undefined;
        this.#claimedStamp = stamp;
        const isPlanner = this.#membership.isPlanner(record);
        return new Load(this.#parts, { record, stamp, now, trigger, full, closing, isPlanner });
      },
    });
    if (!end) return undefined;
    this.#notReplaced = memory.isLost(memory.stored) ? memory.known.latest?.version : undefined;
    // A longer stall fails the load whatever its lease.
    this.#leaseMs = Math.min(end.neededLeaseMs, context.leaseMs + 2 * settings.timeoutMs);
    return this.#lastEnd = end;
  }
}
