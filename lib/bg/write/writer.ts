import type { Alarm } from "../../base/clock.ts";
import { closedError, hasCode, toError } from "../../base/errors.ts";
import { show } from "../../base/text.ts";
import { atMost, coalesce, ignore } from "../../base/wait.ts";
import type { DatasetContext } from "../context.ts";
import { forwardTick, type RefreshResult } from "../record/request.ts";
import { type DatasetStatus, statusOf } from "../record/status.ts";
import type { Checks } from "./checks.ts";
import { type LoadCounts, LoadMeter } from "./load_meter.ts";
import { BLOCKED_MS, LoadRunner } from "./load_runner.ts";
import { Membership } from "./membership.ts";
import type { Source, WriteSettings } from "./options.ts";
import { createContent } from "./content/create.ts";
import {
  collectSegments,
  createTarget,
  restoreSegments,
  seedFromSnapshot,
  type Target,
} from "./target.ts";
import { warnOfDuplicate } from "./warnings.ts";
import type { Dataset } from "../dataset.ts";
import { nextStamp } from "../record/record.ts";
import { type InputMirror, Inputs } from "./loader/inputs.ts";

/** Starts a mirror of an input, which calls back whenever it may have changed. */
export type OpenInput = (dataset: Dataset<unknown>, moved: () => void) => InputMirror;

/** The end of a closing deadline is kept for handing back the lease. */
const HANDOVER_MS = 500;

/** One registered loader. It follows its dataset, repairs what Redis loses, and has loads run when due. */
export class DatasetWriter<T> {
  /** Settles when the first attempt to join the dataset's writers has ended. */
  readonly started: Promise<void>;
  readonly target: Target<T>;
  readonly #context: DatasetContext<T>;
  readonly #membership: Membership;
  readonly #loads: LoadRunner<T>;
  readonly #inputs: Inputs | undefined;
  readonly #meter = new LoadMeter();
  readonly #checks: Checks;
  readonly #nextCheck: Alarm;
  readonly #unwatch: () => void;
  /** When the last check that succeeded began. */
  #checkedAt = -Infinity;
  #checkedInAt = -Infinity;
  /** When the stored segments were last hashed. */
  #segmentsCheckedAt: number;

  constructor(
    context: DatasetContext<T>,
    loader: Source<unknown, T>,
    settings: WriteSettings<T>,
    openInput: OpenInput,
    checks: Checks,
  ) {
    const { backend, id } = context;
    const { memory } = this.target = createTarget(context, createContent(context));
    const mirrors = [...settings.inputs].map(([name, dataset]) =>
      [name, openInput(dataset, this.#inputMoved)] as const
    );
    const inputs = this.#inputs = mirrors.length > 0
      ? new Inputs(context, new Map(mirrors))
      : undefined;
    const parts = { inputs, context, settings, loader, meter: this.#meter };
    this.#context = context;
    this.#membership = new Membership(context, memory, settings, {
      tick: (lateMs) => this.#loads.loadIfDue(backend.now() - lateMs),
      foreignTick: (id) => forwardTick(context, id),
    });
    this.#loads = new LoadRunner(parts, this.target, this.#membership, this.#report);
    this.#loads.signal.addEventListener("abort", warnOfDuplicate(context));
    this.#nextCheck = checks.newAlarm();
    this.#checks = checks;
    this.#segmentsCheckedAt = context.clock.monotonic();
    this.#unwatch = backend.datasets.watch(id, {
      announced: (record, carried) => {
        try {
          memory.announced(record, carried);
        } catch {
          return; // Only a hint: the next check reads the record itself.
        }
        this.#downloadMissing();
        this.#inputMoved();
        this.#loads.loadIfDue();
      },
      resync: () => this.started.then(this.#check),
    });
    // The process stays alive from here on, however long the snapshot takes.
    this.#nextCheck.set(Infinity, ignore);
    // Importing the scheduler blocks the event loop, which must not eat into a first, short lease.
    this.started = Promise.all([seedFromSnapshot(this.target), backend.scheduler().catch(ignore)])
      .then(
        this.#check,
      );
  }

  async refresh(options: unknown): Promise<RefreshResult> {
    await this.started;
    this.#loads.signal.throwIfAborted();
    if (!this.#membership.joined) await this.#membership.checkIn();
    return await this.#loads.refresh(options);
  }

  stats(): LoadCounts & Pick<DatasetStatus, "state" | "ageMs" | "rollout"> {
    const { id, backend } = this.#context;
    const { state, ageMs, rollout } = statusOf(id, this.target.memory.known, backend.now());
    return { ...this.#meter.read(), state, ageMs, rollout };
  }

  /** Lets a running load finish if it can do so in time. */
  async close(timeoutMs: number): Promise<void> {
    const { clock, name } = this.#context;
    const closed = closedError(`the writer of ${show(name.key)}`);
    this.#loads.stop(closed);
    this.#membership.leave();
    this.#nextCheck.clear();
    const handoverMs = Math.min(HANDOVER_MS, timeoutMs / 4);
    const deadline = clock.monotonic() + timeoutMs - handoverMs;
    const { compactor } = this.target.content;
    if (this.#loads.loading) await atMost(clock, deadline - clock.monotonic(), this.#loads.loading);
    // A program that loads once and exits has no other chance to compact.
    if (compactor) await atMost(clock, deadline - clock.monotonic(), compactor.idle());
    this.#loads.cutShort(closed);
    compactor?.stop();
    this.#unwatch();
    this.#inputs?.close();
    const leaving = Promise.allSettled([this.#loads.loading, this.#membership.checkOut()]);
    await atMost(clock, handoverMs, leaving);
  }

  readonly #check = coalesce(() =>
    this.#checks.run(() => this.#context.inContext(() => this.#checkNow()))
  );

  /** Checks everything that a fault may have undone. */
  async #checkNow(): Promise<void> {
    const { clock } = this.#context;
    const memory = this.target.memory;
    if (this.#loads.signal.aborted) return;
    const startedAt = this.#checkedInAt = clock.monotonic();
    this.#checkedAt = -Infinity;
    let waitMs = this.#jitteredWaitMs();
    try {
      // A check that fails must not stop the repair, which may be what mends it.
      await memory.verify().catch(ignore);
      await this.#membership.checkIn();
      this.#checkSegments();
      this.#ensureTicks();
      this.#inputMoved();
      this.#reportCycle();
      this.#downloadMissing().then(this.#loads.checkReadable);
      this.#loads.loadIfDue();
      this.#checkedAt = startedAt;
    } catch (error) {
      this.#report(error);
      waitMs = Math.min(waitMs, BLOCKED_MS);
    }
    if (!this.#loads.signal.aborted) this.#wakeAfter(waitMs);
  }

  #wakeAfter(ms: number): void {
    this.#nextCheck.set(ms, () => this.#context.inContext(this.#wake));
  }

  /** An idle writer goes by what it has heard, renews its listing, and checks the rest once a lease. */
  readonly #wake = (): void => {
    const { backend: { checkInMs }, clock, leaseMs } = this.#context;
    const now = clock.monotonic();
    if (!checkInMs || this.#loads.loading || now - this.#checkedAt >= 0.9 * leaseMs) {
      return void this.#check();
    }
    this.#wakeAfter(this.#jitteredWaitMs());
    this.#inputMoved();
    this.#loads.loadIfDue();
    if (now - this.#checkedInAt < checkInMs) return;
    this.#checkedInAt = now;
    this.#membership.stayCheckedIn().then((listed) => listed ? undefined : this.#check());
  };

  /** Or the checks of a thousand datasets would come at once, and delay their ticks. */
  #jitteredWaitMs(): number {
    return this.#context.backend.repairMs * (0.8 + 0.4 * Math.random());
  }

  readonly #inputMoved = (): void => {
    const inputs = this.#inputs;
    if (!inputs || !this.#membership.joined || this.#loads.signal.aborted) return;
    this.#loads.loadIfDue();
    if (inputs.withStaleness(this.target.memory.known, 0)) this.#shareStaleness();
  };

  /** Readers do not follow the inputs, so the record tells them when this dataset turns stale. */
  readonly #shareStaleness = coalesce(async () => {
    const { backend } = this.#context;
    const inputs = this.#inputs!;
    if (this.#loads.signal.aborted || !inputs.withStaleness(this.target.memory.known, 0)) return;
    await this.target.memory.update((stored) => {
      const record = inputs.withStaleness(stored, nextStamp(stored, backend.now()));
      return record && { record };
    }).catch(this.#report);
  });

  /** A cycle across processes may never get as far as a load that could fail. */
  #reportCycle(): void {
    if (this.#inputs?.areComplete === false) this.#inputs.checkForCycle().catch(this.#report);
  }

  /** In the background, since uploading a large table must not hold up the next check. */
  readonly #checkSegments = coalesce(async () => {
    const { clock, leaseMs } = this.#context;
    const thorough = clock.monotonic() - this.#segmentsCheckedAt >= leaseMs;
    if (thorough) this.#segmentsCheckedAt = clock.monotonic();
    try {
      await restoreSegments(this.target, this.target.memory.stored, thorough);
      if (thorough) await collectSegments(this.target);
    } catch (error) {
      this.#report(error);
    }
  });

  readonly #ensureTicks = coalesce(() =>
    this.#membership.ensureTicks().catch((error) => {
      this.#checkedAt = -Infinity;
      this.#report(error);
    })
  );
  readonly #downloadMissing = coalesce(() => this.target.memory.downloadMissing().catch(ignore));

  readonly #report = (error: unknown): void => {
    const { reporter, name } = this.#context;
    if (this.#loads.signal.aborted || hasCode(error, "CLOSED")) return;
    reporter.emit({ type: "writer:error", ...name, error: toError(error) });
  };
}
