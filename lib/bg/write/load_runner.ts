import { setMaxListeners } from "node:events";
import { Alarm } from "../../base/clock.ts";
import { coalesce, ignore, once } from "../../base/wait.ts";
import {
  type LoadRequest,
  parseRefreshOptions,
  type RefreshResult,
  requestLoad,
  resultOf,
} from "../record/request.ts";
import { dueLoad } from "./due.ts";
import { type IsDue, Load, type LoadEnd, type LoadParts } from "./load.ts";
import { LoadLease } from "./lease.ts";
import type { Membership } from "./membership.ts";
import { Publication } from "./publication.ts";
import type { RepairMemory } from "./repair_memory.ts";

/** How soon to look again at a load that is due but could not begin. */
export const BLOCKED_MS = 500;

/** Begins a writer's loads, one at a time: those that are due, and those that are asked for. */
export class LoadRunner<T> {
  readonly #parts: LoadParts<T>;
  readonly #memory: RepairMemory;
  readonly #membership: Membership;
  readonly #report: (error: unknown) => void;
  readonly #nextLoad: Alarm;
  readonly #stopping = new AbortController();
  #loading: Promise<unknown> | undefined;
  #publication: Publication | undefined;
  #lastEnd: LoadEnd | undefined;
  /** A lost version that a load failed to replace. Later attempts follow the retries and ticks. */
  #notReplaced: number | undefined;
  #unreadable: number | undefined;
  /** The last tick, until the record shows that a load has dealt with it. It may have found the lease held. */
  #blockedTickAt: number | undefined;
  /** Longer than the service's after a load that blocked the event loop. */
  #leaseMs: number | undefined;

  constructor(
    parts: LoadParts<T>,
    memory: RepairMemory,
    membership: Membership,
    report: (error: unknown) => void,
  ) {
    this.#parts = parts;
    this.#memory = memory;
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

  get publication(): Publication | undefined {
    return this.#publication;
  }

  stop(reason: Error): void {
    this.#stopping.abort(reason);
    this.#nextLoad.clear();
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
    if (outcome.stamp === this.#lastEnd?.stamp && this.#lastEnd.error) throw this.#lastEnd.error;
    return resultOf(outcome);
  }

  /** A stored value that this release cannot read counts as missing, so it is loaded again. */
  readonly checkReadable = once(async () => {
    const { context: { inContext }, producer } = this.#parts;
    const { held } = this.#memory;
    if (!held || this.#loading || this.#lastEnd) return;
    if (await inContext(() => producer.canRead(held))) return;
    this.#unreadable = held.entry.version;
    this.loadIfDue();
  });

  /** Begins a load if one is due. Ticks that come during a load are dropped, not queued. */
  async loadIfDue(tickAt?: number): Promise<void> {
    const { context: { backend }, settings: { immediate }, inputs } = this.#parts;
    const memory = this.#memory;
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
        unreadable: this.#unreadable,
        tickAt,
        blockedTickAt,
      });

    // Taking the lease costs a round trip, so ask our copy of the record first. Only a tick is
    // always checked against the stored record.
    if (tickAt !== undefined || due(memory.current)) {
      this.#blockedTickAt = tickAt ?? blockedTickAt;
      await this.#attempt(due).catch(this.#report);
    } else {
      this.#blockedTickAt = undefined;
      const retryAt = memory.current.run?.retryAt ?? 0;
      if (retryAt > backend.now()) {
        this.#nextLoad.set(retryAt - backend.now(), () => this.loadIfDue());
      }
    }
  }

  /** Resolves to nothing if the lease is held, or if no load turns out to be due. */
  #attempt(due: IsDue, full = false): Promise<LoadEnd | undefined> {
    const attempt = this.#parts.context.inContext(() => this.#underLease(due, full));
    this.#loading = attempt.catch(ignore).then((end) => {
      this.#loading = undefined;
      if (this.signal.aborted) return;
      // Without an outcome in the record, the same cause would be due again at once, and again.
      if (end && end.stamp === this.#memory.known.outcome?.stamp) this.loadIfDue();
      else this.#nextLoad.set(BLOCKED_MS, () => this.loadIfDue());
    });
    return attempt;
  }

  async #underLease(
    due: IsDue,
    full: boolean,
  ): Promise<LoadEnd | undefined> {
    const { context, settings } = this.#parts;
    const memory = this.#memory;
    const lease = await LoadLease.take(context, this.#leaseMs);
    if (!lease) return undefined;
    let end: LoadEnd | undefined;
    try {
      this.signal.throwIfAborted();
      this.#publication = new Publication(context, memory, lease);
      end = await new Load(this.#parts, this.#publication, full).run(due);
      if (!end) return undefined;
      this.#notReplaced = memory.isLost(memory.current) ? memory.known.latest?.version : undefined;
      return this.#lastEnd = end;
    } finally {
      this.#publication = undefined;
      await lease.release();
      if (end) memory.parts?.collect(memory.latestRecord).catch(ignore);
      // A longer stall fails the load whatever its lease.
      if (end) this.#leaseMs = Math.min(lease.neededMs, context.leaseMs + 2 * settings.timeoutMs);
    }
  }
}
