import type { Lease } from "../../backend/backend.ts";
import { Alarm, systemClock } from "../../base/clock.ts";
import { formatDuration } from "../../base/duration.ts";
import { ignore } from "../../base/wait.ts";
import type { DatasetContext } from "../context.ts";
import { warn } from "./warnings.ts";

/**
 * The lease of one write. A loader that blocks the event loop cannot renew it. Giving up then would
 * mean that such a loader never publishes, so after a stall the load goes on and the fence decides.
 * A lease that is lost for any other reason ends the load.
 */
export class WriteLease {
  readonly #context: DatasetContext;
  readonly #ttlMs: number;
  readonly #controller = new AbortController();
  readonly #probe = new Alarm(systemClock);
  #lease: Lease;
  #probedAt = performance.now();
  #longestStallMs = 0;
  #totalStallMs = 0;
  #lapsed = false;
  #released = false;

  /** Resolves to nothing while someone else holds it. */
  static async take(
    context: DatasetContext,
    ttlMs = context.leaseMs,
  ): Promise<WriteLease | undefined> {
    const lease = await context.backend.lease(context.id, ttlMs);
    return lease && new WriteLease(context, lease, ttlMs);
  }

  private constructor(context: DatasetContext, lease: Lease, ttlMs: number) {
    this.#context = context;
    this.#ttlMs = ttlMs;
    this.#lease = lease;
    lease.signal.addEventListener("abort", () => this.#lost());
    this.#measure();
  }

  /** Aborts with `LEASE_LOST`. */
  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  /** Whether it ran out during a stall, so that another writer may have claimed the dataset. */
  get lapsed(): boolean {
    return this.#lapsed;
  }

  /**
   * A lease that would outlast this load's stalls. Without it, two workers with a blocking
   * loader would take over from each other for ever, and neither would publish.
   */
  get neededMs(): number {
    const { leaseMs } = this.#context;
    // A renewal takes a few turns of the event loop, and so can span a few stalls in a row.
    const blockedMs = Math.min(this.#totalStallMs, 4 * this.#longestStallMs);
    // They can begin just before it is due, which is after a third of the lease.
    return Math.max(leaseMs, Math.ceil(1.5 * blockedMs + leaseMs / 4));
  }

  /** Throws `LEASE_LOST`, unless the cause is a stall. */
  check(): void {
    try {
      this.#lease.check();
    } catch {
      this.signal.throwIfAborted();
    }
  }

  async release(): Promise<void> {
    this.#measure();
    this.#released = true;
    this.#probe.clear();
    await this.#lease.release();
    this.#context.leaseReleased.notify();
  }

  #measure(): void {
    const now = performance.now();
    const gapMs = now - this.#probedAt;
    if (gapMs > this.#context.leaseMs / 4) {
      this.#longestStallMs = Math.max(this.#longestStallMs, gapMs);
      this.#totalStallMs += gapMs;
    }
    this.#probedAt = now;
    if (!this.#released) this.#probe.set(this.#context.leaseMs / 20, () => this.#measure());
  }

  #lost(): void {
    const { backend, id, leaseMs } = this.#context;
    this.#measure();
    if (this.#totalStallMs < this.#ttlMs / 2) {
      return this.#controller.abort(this.#lease.signal.reason);
    }
    this.#lapsed = true;
    const message =
      `The event loop stalled for ${formatDuration(this.#longestStallMs)} during a load, ` +
      `so its lease ran out. It publishes only if no other writer has taken over. ` +
      `Let the loader yield often, or raise the option lease from ${formatDuration(leaseMs)}`;
    warn(this.#context, "STALLED", message);
    // Keeps others out for the rest of the load, if it is still free.
    this.#lease.release().then(() => backend.lease(id, this.#ttlMs)).then((lease) => {
      if (this.#released) return lease?.release();
      this.#lease = lease ?? this.#lease;
    }).catch(ignore);
  }
}
