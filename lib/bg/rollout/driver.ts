import { RECOVERY_MS } from "../../backend/backend.ts";
import type { SeenNote } from "../../backend/dataset_store.ts";
import { Alarm } from "../../base/clock.ts";
import type { Context } from "../context.ts";
import { type DatasetRecord, parseRecord } from "../record/record.ts";
import { RecordUpdater } from "../record/updater.ts";
import { type NextStep, nextStep, type Observed } from "./next_step.ts";
import { halt, type Moment, pass, restart, settle, withRollout } from "./transitions.ts";

const TICK_MS = 200;
/** If a tick is this late, this process was stalled or cut off, and the readers may have been too. */
const BREAK_MS = 1000;

/** Moves one dataset's roll-out on. Each change is a compare-and-set, so any number of processes may do so. */
export class RolloutDriver {
  readonly #context: Context;
  readonly #id: string;
  readonly #saw: (record: DatasetRecord) => void;
  readonly #ended: () => void;
  readonly #updater: RecordUpdater;
  readonly #alarm: Alarm;
  #notes = new Map<string, SeenNote>();
  #newestNoteAt: number | undefined;
  #contact = { watchedSince: 0, lastAt: -Infinity, outageAt: undefined as number | undefined };
  /** A record that needs work has been seen since this tick began. */
  #isWanted = false;
  #stopped = false;
  /** The quickest so far. Far from Redis, a tick is long without any break. */
  #roundTripMs = Infinity;

  /** `saw` is given each record that it reads or writes. `ended` is called once there is nothing left to do. */
  constructor(
    context: Context,
    id: string,
    saw: (record: DatasetRecord) => void,
    ended: () => void,
  ) {
    this.#context = context;
    this.#id = id;
    this.#saw = saw;
    this.#ended = ended;
    this.#updater = new RecordUpdater(context.backend.datasets, id);
    this.#alarm = new Alarm(context.clock);
    Promise.resolve().then(() => this.#tick());
  }

  keepGoing(): void {
    this.#isWanted = true;
  }

  stop(): void {
    this.#stopped = true;
    this.#alarm.clear();
  }

  async #tick(): Promise<void> {
    this.#isWanted = false;
    const action = await this.#step().catch(() => {
      this.#contact.outageAt = this.#context.backend.now();
      return "wait";
    });
    if (this.#stopped) return;
    if (action === "idle" && !this.#isWanted) return this.#ended();
    // After a change the next may be due at once, as when a step has passed.
    if (action === "wait" || action === "idle") this.#alarm.set(TICK_MS, () => this.#tick());
    else this.#tick();
  }

  async #step(): Promise<NextStep["action"]> {
    const { backend, leaseMs } = this.#context;
    const bytes = await backend.datasets.read(this.#id);
    const record = parseRecord(bytes);
    this.#saw(record);
    if (await backend.recoveryMs() > 0) this.#contact.outageAt = backend.now();
    // A writer may be about to put back a later state of the roll-out, which a change of ours would outrank.
    if (backend.now() - (this.#contact.outageAt ?? -Infinity) < RECOVERY_MS / 2) return "wait";

    // Only the notes that are new are read at each tick. All of them are read before acting, since
    // a reader that closes takes its note away.
    const isFirst = this.#newestNoteAt === undefined;
    let observed = await this.#observe(record, this.#newestNoteAt);
    const { action } = nextStep(record, observed);
    if (action === "wait" || action === "idle" || this.#stopped) return action;
    if (!isFirst && action !== "extend") {
      observed = await this.#observe(record);
    }

    this.#updater.saw(bytes);
    const { record: stored, change } = await this.#updater.update((current) => {
      // The notes say nothing of a pin that another process has changed since they were read.
      if (current.pin?.stamp !== record.pin?.stamp) return undefined;
      const step = nextStep(current, observed);
      const next = apply(current, step, { now: backend.now(), leaseMs });
      return next === current ? undefined : { record: next, action: step.action };
    });
    this.#saw(stored);
    return change?.action ?? "wait";
  }

  async #observe({ pin }: DatasetRecord, since?: number): Promise<Observed> {
    const { backend } = this.#context;
    // Before the read, so that a stall of ours after it is not taken for the readers' silence.
    const now = backend.now();
    if (!pin?.rollout) return { notes: [], now, watchedSince: now };
    const notes = await backend.datasets.readerNotes(this.#id, since);
    if (since === undefined) this.#notes = new Map();
    for (const note of notes) this.#notes.set(note.reader, note);
    this.#newestNoteAt = notes.reduce((newest, { seenAt }) => Math.max(newest, seenAt), since ?? 0);
    const contact = this.#contact;
    this.#roundTripMs = Math.min(this.#roundTripMs, backend.now() - now);
    const isBreak = backend.now() - contact.lastAt > TICK_MS + BREAK_MS + 4 * this.#roundTripMs;
    if (isBreak) contact.watchedSince = backend.now();
    contact.lastAt = backend.now();
    return { ...contact, notes: [...this.#notes.values()], now };
  }
}

function apply(record: DatasetRecord, step: NextStep, moment: Moment): DatasetRecord {
  switch (step.action) {
    case "settle":
      return settle(record, moment);
    case "restart":
      return restart(record, moment);
    case "invite":
    case "call":
    case "advance":
      return withRollout(record, step.change, moment);
    case "extend":
      return withRollout(record, {}, moment);
    case "pass":
      return pass(record, step.how, moment);
    case "halt":
      return halt(record, step.reason, step.reader, moment);
    default:
      return record;
  }
}
