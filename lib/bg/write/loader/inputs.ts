import { hasCode, LastgoodError, messageOf } from "../../../base/errors.ts";
import { show } from "../../../base/text.ts";
import type { DatasetContext } from "../../context.ts";
import { nameOf } from "../../dataset.ts";
import {
  type DatasetRecord,
  type Entry,
  type InputVersions,
  parseRecord,
} from "../../record/record.ts";
import type { InputState } from "../../record/input_state.ts";
import { InputHistory } from "./changed.ts";

/** What a writer needs of the mirror of one of its inputs. */
export interface InputMirror {
  readonly id: string;
  readonly state: InputState;
  pull(): Promise<void>;
  close(): void;
}

/** The inputs at one moment, for one load. */
export interface InputSnapshot {
  readonly versions: InputVersions;
  /** Throws if an input has no value that can be used. */
  values(): Record<string, unknown>;
  /** If it is known how they differ from those that `base` was built from: a function that says how. */
  changedSince(base: Entry): (() => Record<string, unknown>) | undefined;
}

/** JSON has no Infinity. */
const NEVER = Number.MAX_SAFE_INTEGER;

/** The datasets that a loader is derived from, and what their changes mean for the record. */
export class Inputs {
  readonly #context: DatasetContext;
  readonly #mirrors: ReadonlyMap<string, InputMirror>;
  readonly #histories: ReadonlyMap<string, InputHistory>;

  constructor(context: DatasetContext, mirrors: ReadonlyMap<string, InputMirror>) {
    this.#context = context;
    this.#mirrors = mirrors;
    this.#histories = new Map([...mirrors].map(([name, { id }]) => [name, new InputHistory(id)]));
  }

  get areComplete(): boolean {
    return [...this.#mirrors.values()].every(({ state }) => state.version !== undefined);
  }

  /** Brings every mirror up to date, so that no load replaces a result with one from older inputs. */
  async pull(): Promise<void> {
    await Promise.all([...this.#mirrors.values()].map((mirror) =>
      // Any other failure is the mirror's refusal, which fails the load.
      mirror.pull().catch((error) =>
        hasCode(error, "UNAVAILABLE", "CLOSED") && Promise.reject(error)
      )
    ));
  }

  snapshot(record: DatasetRecord): InputSnapshot {
    this.#noteVersions(record);
    const states = [...this.#mirrors].map(([name, { id, state }]) => ({ name, id, ...state }));
    return {
      versions: Object.fromEntries(
        states.map(({ id, version, stamp }) => [id, [version ?? 0, stamp]]),
      ),
      changedSince: (base) => {
        const all = states.map((state) =>
          [state.name, this.#histories.get(state.name)!.since(base, state)] as const
        );
        // `bg.publish` may have changed the value since a load derived it.
        if (base.derivedAt !== base.stamp || all.some(([, compare]) => !compare)) return undefined;
        return () => Object.fromEntries(all.map(([name, compare]) => [name, compare!()]));
      },
      values: () =>
        Object.fromEntries(states.map(({ name, id, value, version, refusal }) => {
          if (version !== undefined && !refusal) return [name, value];
          const reason = refusal ? messageOf(refusal) : "It has no value yet";
          const message = `Cannot use the input ${show(nameOf(id).key)}. ${reason}`;
          throw new LastgoodError(refusal ? "REJECTED" : "NOT_READY", message);
        })),
    };
  }

  /**
   * Whether an input has moved on from `used`. An older version does not count. After a restored
   * dump, two workers can hold different versions for good, and would otherwise load in turn for
   * ever.
   */
  haveMovedFrom(used: InputVersions | undefined, record: DatasetRecord): boolean {
    const { plan } = record;
    // Another worker may be about to build on the versions that the mirrors hold now.
    this.#noteVersions(record);
    return [...this.#mirrors.values()].some(({ id, state }) => {
      // During a rolling release, an input that the plan's release no longer has is no reason to load.
      if (!used || !Object.hasOwn(used, id)) return !!plan?.inputs?.includes(id);
      const [version, stamp] = used[id];
      return state.version !== version && state.stamp > stamp;
    });
  }

  /** The record with an up-to-date `derived`, or nothing if it has one. */
  withStaleness(record: DatasetRecord, stamp: number): DatasetRecord | undefined {
    const { plan, latest, outcome, pause, derived } = record;
    const mirrors = [...this.#mirrors.values()];
    const isPlanned = String(plan?.inputs) === String(mirrors.map(({ id }) => id).sort());
    if (!latest || !isPlanned || !this.areComplete) return undefined;
    // A value that is not going to follow its inputs is stale, however fresh they are.
    const stuck = (outcome?.error || pause?.paused) && this.haveMovedFrom(latest.inputs, record);
    const staleAt = stuck ? 0 : Math.min(NEVER, ...mirrors.map(({ state }) => state.staleAt));
    const progress = mirrors.reduce((sum, { state }) => sum + state.progress, 0);
    const lags = derived && derived.stamp > plan!.stamp && progress < derived.progress;
    if (lags || staleAt === derived?.staleAt) return undefined;
    return { ...record, derived: { stamp, staleAt, progress } };
  }

  /** Throws if the plans of other datasets lead back to this one. */
  async checkForCycle(): Promise<void> {
    const { backend, id } = this.#context;
    const paths = new Map([...this.#mirrors.values()].map((input) => [input.id, [id, input.id]]));
    for (const [at, path] of paths) {
      if (at === id) throw new LastgoodError("REJECTED", cycleMessage(path));
      const record = await backend.datasets.read(at).then(parseRecord).catch(() => undefined);
      for (const next of record?.plan?.inputs ?? []) {
        if (!paths.has(next)) paths.set(next, [...path, next]);
      }
    }
  }

  #noteVersions(record: DatasetRecord): void {
    for (const [name, { state }] of this.#mirrors) this.#histories.get(name)!.note(state, record);
  }

  close(): void {
    for (const mirror of this.#mirrors.values()) mirror.close();
  }
}

export function cycleMessage(ids: readonly string[]): string {
  return `Cannot use inputs that form a cycle: ${
    ids.map((id) => show(nameOf(id).key)).join(" needs ")
  }`;
}
