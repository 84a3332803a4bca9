import type { Trial } from "../../backend/dataset_store.ts";
import { Alarm, type Clock } from "../../base/clock.ts";
import { messageOf } from "../../base/errors.ts";
import { RENEW_MS } from "../record/reader_note.ts";
import { bakedAt, isInvited, type Rollout } from "../record/rollout.ts";
import type { Reports } from "./context.ts";

/** The report that ends a bake must not come early by the backend's clock. */
const CLOCK_MARGIN_MS = 25;

/** One mirror's part in roll-outs: it takes up invitations, and reports how the candidate is doing. */
export class Canary {
  readonly #reports: Reports;
  readonly #now: () => number;
  readonly #alarm: Alarm;
  #rollout: Rollout | undefined;
  #joinedAt: number | undefined;
  #trial: Trial | undefined;
  /** The trial is reported, so the candidate may be touched. */
  #hasPlace = false;

  constructor(reports: Reports, clock: Clock, now: () => number) {
    this.#reports = reports;
    this.#now = now;
    this.#alarm = new Alarm(clock);
  }

  get note(): { joinedAt?: number; trial?: Trial } {
    return { joinedAt: this.#joinedAt, trial: this.#trial };
  }

  /** The id of the roll-out in which this mirror has a place. */
  get place(): number | undefined {
    return this.#hasPlace ? this.#trial?.id : undefined;
  }

  /** Takes in the roll-out that is now running, if any. */
  hear(rollout: Rollout | undefined): void {
    const before = this.#rollout;
    this.#rollout = rollout;
    // An invitation names readers by when they joined, so none reaches a reader that starts later.
    this.#joinedAt ??= this.#now();
    if (this.#trial && this.#trial.id !== rollout?.id) this.#leave();
    if (rollout?.call && rollout.call.at !== before?.call?.at) this.#reports.now();
    if (this.#hasPlace && rollout!.grownAt !== before?.grownAt) this.#reportLater();
  }

  /** A service is invited as a whole, so all of its mirrors try the candidate. */
  get isInvited(): boolean {
    const rollout = this.#rollout;
    if (!rollout || this.#trial) return false;
    const { trial, joinedAt = this.#joinedAt! } = this.#reports.note() ?? {};
    return trial?.id === rollout.id || isInvited(rollout, this.#reports.reader(), joinedAt);
  }

  /** Says so before it touches the candidate. Otherwise a reader that the candidate kills would seem never to have been there. */
  async accept(): Promise<void> {
    const { id, invitation } = this.#rollout!;
    const sibling = [this.#reports.note()?.trial].find((trial) => trial?.id === id);
    const trial = this.#trial = {
      id,
      invitedAt: sibling?.invitedAt ?? invitation!.at,
      round: sibling?.round ?? invitation!.round,
    };
    const isStored = await this.#reports.now();
    if (this.#trial !== trial) return;
    // If the invitation was withdrawn meanwhile, another reader is getting this place.
    const isWithdrawn = !sibling && (this.#rollout!.call?.at ?? 0) > trial.invitedAt;
    if (!isStored || isWithdrawn) return this.#leave();
    this.#hasPlace = true;
    this.#reportLater();
  }

  /** The mirror now holds this version. */
  holds(version: number): void {
    if (!this.#isTrying(version) || this.#trial!.heldAt !== undefined) return;
    this.#trial = { ...this.#trial!, heldAt: this.#now() };
    this.#reportLater();
  }

  /** Resolves once the failure is reported. It stays, even if another try then succeeds. */
  async failed(version: number, error: unknown): Promise<void> {
    if (!this.#isTrying(version) || this.#trial!.failure !== undefined) return;
    this.#trial = { ...this.#trial!, failure: messageOf(error).slice(0, 300) };
    await this.#reports.now();
  }

  close(): void {
    this.#alarm.clear();
  }

  #isTrying(version: number): boolean {
    return this.#hasPlace && version === this.#rollout!.version;
  }

  #leave(): void {
    this.#trial = undefined;
    this.#hasPlace = false;
    this.#alarm.clear();
    this.#reports.soon();
  }

  /** Often enough not to count as silent, and at the moment that the bake ends. */
  #reportLater(): void {
    const [rollout, { heldAt }] = [this.#rollout!, this.#trial!];
    const untilBakedMs = heldAt === undefined
      ? Infinity
      : bakedAt(rollout, heldAt) + CLOCK_MARGIN_MS - this.#now();
    const ms = Math.min(RENEW_MS, rollout.silentMs / 3, untilBakedMs > 0 ? untilBakedMs : Infinity);
    this.#alarm.set(ms, () => {
      this.#reports.now();
      this.#reportLater();
    });
  }
}
