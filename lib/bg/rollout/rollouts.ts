import { formatDuration } from "../../base/duration.ts";
import { hasCode, LastgoodError } from "../../base/errors.ts";
import { show } from "../../base/text.ts";
import { Notifier } from "../../base/wait.ts";
import type { Context } from "../context.ts";
import { nameOf } from "../dataset.ts";
import { type DatasetRecord, type Entry, parseRecord, type Pin } from "../record/record.ts";
import { isLatestBlocked, isPinnedByOperator, servedEntry } from "../record/served.ts";
import { RolloutDriver } from "./driver.ts";

const POLL_MS = 250;

/** The roll-outs that one service has a hand in. It moves them on, and reports their events. */
export class Rollouts {
  readonly #context: Context;
  readonly #changed: (id: string) => void;
  readonly #drivers = new Map<string, RolloutDriver>();
  /** By dataset, while it has a roll-out or a halt: the latest pin that was seen. */
  readonly #pins = new Map<string, Pin>();
  readonly #progress = new Notifier();
  #closed = false;

  /** `changed` is called when the served version of a dataset may have changed. */
  constructor(context: Context, changed: (id: string) => void) {
    this.#context = context;
    this.#changed = changed;
  }

  /** Takes in a record from any source, and sees to it that a roll-out in it goes on. */
  saw(id: string, record: DatasetRecord): void {
    this.#report(id, record);
    const { pin, latest } = record;
    const hasWork = pin?.rollout ||
      (pin?.isAutomatic && latest && !isLatestBlocked(record));
    if (!hasWork || this.#closed) return;
    if (this.#drivers.has(id)) return this.#drivers.get(id)!.keepGoing();
    const ended = (): void => void this.#drivers.delete(id);
    this.#drivers.set(
      id,
      new RolloutDriver(this.#context, id, (record) => this.#report(id, record), ended),
    );
  }

  /** Resolves once the version that is the latest now, or a later one, is stable. */
  async await(id: string, timeoutMs: number, signal: AbortSignal): Promise<void> {
    const { backend, clock } = this.#context;
    const deadline = clock.monotonic() + timeoutMs;
    let target: Entry | undefined;
    while (true) {
      signal.throwIfAborted();
      // A roll-out outlasts an outage, and so does the wait for it.
      const record = await backend.datasets.read(id).then(parseRecord)
        .catch((error) =>
          target && hasCode(error, "UNAVAILABLE") ? {} as DatasetRecord : Promise.reject(error)
        );
      target ??= record.latest;
      if (!target) {
        throw new LastgoodError(
          "NOT_FOUND",
          `Cannot wait for ${show(nameOf(id).key)}: it has no value`,
        );
      }
      this.saw(id, record);
      if (isStable(id, record, target)) return;
      const leftMs = deadline - clock.monotonic();
      if (leftMs <= 0) {
        const message = `Version ${target.version} of ${
          show(nameOf(id).key)
        } was not stable after ${formatDuration(timeoutMs)}`;
        throw new LastgoodError("TIMEOUT", message);
      }
      await this.#progress.wait(clock, Math.min(POLL_MS, leftMs), signal);
    }
  }

  close(): void {
    this.#closed = true;
    for (const driver of this.#drivers.values()) driver.stop();
  }

  /** Emits what has happened between the last pin that this service saw and this one. */
  #report(id: string, { pin }: DatasetRecord): void {
    const before = this.#pins.get(id);
    if (!pin || pin.stamp <= (before?.stamp ?? 0) || !(before || pin.isAutomatic)) return;
    this.#pins.set(id, pin);
    const { reporter } = this.#context;
    const name = nameOf(id);
    const { rollout, halt, released } = pin;
    if (halt && halt.at !== before?.halt?.at && (before || !rollout)) {
      const { version, step, steps, reason } = halt;
      reporter.emit({
        type: "rollout:halted",
        ...name,
        version,
        step,
        steps,
        reason,
        error: halted(id, halt),
      });
    }
    if (before?.isAutomatic && released && released.version !== before.released?.version) {
      if (released.how === "untried") {
        const message =
          `No reader was there to try version ${released.version}, so it has gone to all untried`;
        reporter.emit({
          type: "writer:warning",
          ...name,
          error: new LastgoodError("NO_READERS", message),
        });
      }
      reporter.emit({ type: "rollout:done", ...name, version: released.version });
    }
    if (rollout && (rollout.id !== before?.rollout?.id || rollout.step !== before.rollout.step)) {
      const { version, step, steps } = rollout;
      reporter.emit({
        type: "rollout:step",
        ...name,
        version,
        step: step + 1,
        steps: steps.length,
      });
    }
    if (pin.entry?.version !== before?.entry?.version || !rollout) this.#changed(id);
    this.#progress.notify();
  }
}

/** Throws `REJECTED` if the version is not going to be. */
function isStable(id: string, record: DatasetRecord, target: Entry): boolean {
  const { pin, latest } = record;
  const served = servedEntry(record);
  if (!served) return false;
  if (served.version === target.version) return true;
  const isBlocked = !pin?.rollout && latest && latest.version >= target.version &&
    isLatestBlocked(record);
  const hasHalted = pin?.halt?.version === target.version &&
    pin.rollout?.version !== target.version;
  if (pin?.halt && (hasHalted || isBlocked)) throw halted(id, pin.halt);
  if (served.version > target.version) return true;
  if (!isPinnedByOperator(record)) return false;
  const message = `Version ${target.version} of ${
    show(nameOf(id).key)
  } is not rolled out: version ${served.version} is pinned`;
  throw new LastgoodError("REJECTED", message);
}

function halted(
  id: string,
  { version, reason }: { version: number; reason: string },
): LastgoodError {
  return new LastgoodError(
    "REJECTED",
    `Version ${version} of ${show(nameOf(id).key)} was stopped. ${reason}`,
  );
}
