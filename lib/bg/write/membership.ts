import type { TickListener, TickSubscription } from "../../backend/backend.ts";
import { newInstanceId } from "../../base/instance.ts";
import { dueAfter, sameRhythm } from "../../base/schedule.ts";
import { ignore } from "../../base/wait.ts";
import type { DatasetContext } from "../context.ts";
import type { WriterState } from "./due.ts";
import type { RepairMemory } from "./repair_memory.ts";
import { type DatasetRecord, nextStamp, type Plan } from "../record/record.ts";
import type { WriteSettings } from "./options.ts";
import { withOwnPolicy } from "./own_policy.ts";
import { idOf } from "../dataset.ts";

type PlanSettings = Omit<WriteSettings<unknown>, "validate">;

/**
 * Registers a writer with its dataset. The writer that registered last sets the plan (schedule and
 * group). Every writer keeps the scheduler in line with that plan and not with its own options, so
 * two releases with different schedules do not overwrite each other's.
 */
export class Membership {
  readonly #context: DatasetContext;
  readonly #memory: RepairMemory;
  readonly #settings: PlanSettings;
  readonly #listener: TickListener;
  /** Starts with the time of registration, so that a later writer sorts higher. */
  #self: string | undefined;
  #joined: WriterState["joined"] | undefined;
  #plannerGoneAt: number | undefined;
  #ticks: TickSubscription | undefined;
  #ensuredPlan: number | undefined;
  #left = false;

  constructor(
    context: DatasetContext,
    memory: RepairMemory,
    settings: PlanSettings,
    listener: TickListener,
  ) {
    this.#context = context;
    this.#memory = memory;
    this.#settings = settings;
    this.#listener = listener;
  }

  /** Unset until the first `checkIn` has succeeded. */
  get joined(): WriterState["joined"] | undefined {
    return this.#joined;
  }

  isPlanner({ plan }: DatasetRecord): boolean {
    return plan?.writer === this.#self;
  }

  /** Shows this writer to be alive, repairs the record, and gives it a plan. */
  async checkIn(): Promise<void> {
    const { backend, clock, id, leaseMs } = this.#context;
    // The writer's id starts with Redis's time, which we know only once Redis has answered.
    if (!this.#self) await backend.datasets.writers(id).catch(ignore);
    const self = this.#self ??= `${String(backend.now()).padStart(15, "0")}.${newInstanceId()}`;
    if (this.#left) return;
    const writers = await backend.datasets.checkIn(id, self, leaseMs);

    const { record, change } = await this.#memory.update((record) => {
      const { plan } = record;
      const now = clock.monotonic();
      const present = !plan || writers.includes(plan.writer);
      this.#plannerGoneAt = present ? undefined : this.#plannerGoneAt ?? now;
      // After a wipe no writer is listed, so the one that set the plan gets a lease to list itself
      // again.
      const abandoned = now - (this.#plannerGoneAt ?? now) > leaseMs;
      if (plan && this.#joined && plan.writer >= self && !abandoned) return undefined;
      const planned = { ...record, plan: this.#plan(record, self) };
      return { record: withOwnPolicy(this.#context, planned, true), replaced: plan };
    });
    const replaced = change?.replaced;
    this.#joined ??= { stamp: record.plan!.stamp, at: backend.now() };
    if (replaced && replaced.group !== this.#settings.group) {
      const { group } = replaced;
      backend.scheduler().then((scheduler) => scheduler.remove(id, group)).catch(ignore);
    }
  }

  /** Resolves to whether this writer was still listed. */
  async stayCheckedIn(): Promise<boolean> {
    const { backend, id, leaseMs } = this.#context;
    return !!await backend.datasets.stayCheckedIn?.(id, this.#self!, leaseMs).catch(ignore);
  }

  /** Makes sure that ticks come as the plan says. */
  async ensureTicks(): Promise<void> {
    const { backend, id, name, reporter } = this.#context;
    const scheduler = await backend.scheduler();
    const { plan } = this.#memory.known;
    if (this.#left || !plan) return;
    this.#ticks ??= scheduler.join(id, this.#settings.group, this.#listener);
    const changed = await this.#ticks.ensure(
      plan.group === this.#settings.group ? plan.schedule : {},
    );
    if (changed && this.#ensuredPlan === plan.stamp) {
      reporter.emit({ type: "writer:repair", ...name, what: "schedule" });
    }
    this.#ensuredPlan = plan.stamp;
  }

  /** From here on, ticks go to the other writers. */
  leave(): void {
    this.#left = true;
    this.#ticks?.leave();
  }

  async checkOut(): Promise<void> {
    const { backend, id } = this.#context;
    if (this.#self) await backend.datasets.checkOut(id, this.#self);
  }

  #plan(record: DatasetRecord, writer: string): Plan {
    const now = this.#context.backend.now();
    const { plan, latest } = record;
    const { schedule: own, group, staggerMs = 0, timeoutMs, history } = this.#settings;
    // Counting from the last load keeps a restart or a redeploy from moving the next one.
    const anchor = latest && dueAfter(own, latest.confirmedAt) > now
      ? latest.confirmedAt
      : now + staggerMs;
    const schedule = plan && sameRhythm(plan.schedule, own) ? plan.schedule : { ...own, anchor };
    const ids = [...this.#settings.inputs.values()].map(idOf).sort();
    return {
      inputs: ids.length > 0 ? ids : undefined,
      stamp: nextStamp(record, now),
      writer,
      history,
      group,
      schedule,
      timeoutMs: timeoutMs === Infinity ? undefined : timeoutMs,
    };
  }
}
