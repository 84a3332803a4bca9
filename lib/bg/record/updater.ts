import type { Commit, DatasetStore } from "../../backend/dataset_store.ts";
import { damaged } from "../../codec/envelope.ts";
import { hasCode, LastgoodError } from "../../base/errors.ts";
import { type DatasetRecord, entriesOf, formatRecord, parseRecord } from "./record.ts";

/** A new record, with what has to be stored and checked in the same atomic step. */
export interface Change extends
  Partial<
    Pick<
      Commit,
      "claim" | "owner" | "intact" | "segments" | "put" | "carry" | "mark" | "isAfterWipe"
    >
  > {
  readonly record: DatasetRecord;
}

export interface Updated<C extends Change = Change> {
  /** The record that now stands. */
  readonly record: DatasetRecord;
  /** The change that was stored, if any. */
  readonly change?: C;
}

/** A value up to this size travels in its announcement, which saves readers a round trip. */
export const MAX_CARRIED_BYTES = 16 * 1024;

/** A conflict means that another process made progress, so this only guards against a loop. */
const MAX_CONFLICTS = 1000;

/** Changes one dataset's record by compare-and-set. */
export class RecordUpdater {
  readonly #store: DatasetStore;
  readonly #id: string;
  readonly #overwriteDamage: boolean;
  /** The record as last seen. Starting from it saves a round trip, and a wrong guess costs one. */
  #guess: Uint8Array | undefined;

  /** With `overwriteDamage`, a garbled record counts as none. One in a later format never does. */
  constructor(store: DatasetStore, id: string, { overwriteDamage = false } = {}) {
    this.#store = store;
    this.#id = id;
    this.#overwriteDamage = overwriteDamage;
  }

  saw(record: Uint8Array | undefined): void {
    this.#guess = record;
  }

  /**
   * Applies `decide` to the current record. `decide` may be called several times, and returns
   * nothing to leave the record as it is.
   */
  async update<C extends Change>(
    decide: (record: DatasetRecord) => C | undefined,
  ): Promise<Updated<C>> {
    let expected = this.#guess;
    // Should this attempt throw, the next must not start from the same guess.
    this.#guess = undefined;
    let confirmed = false;
    for (let conflicts = 0; conflicts < MAX_CONFLICTS;) {
      const current = this.#parse(expected);
      const change = expected || confirmed ? decide(current) : undefined;
      if (!change) {
        if (confirmed) {
          this.#guess = expected;
          return { record: current };
        }
        expected = await this.#store.read(this.#id).catch((error) => this.#tolerate(error));
      } else {
        const record = formatRecord(change.record);
        const result = await this.#store.commit(this.#id, {
          put: new Map(),
          ...change,
          expected,
          record,
          keep: entriesOf(change.record).map(({ version }) => version),
          announce: change.claim === undefined,
        });
        if (result.outcome === "fenced") throw fenced();
        if (result.outcome === "damaged") throw damaged("the value is missing or garbled");
        if (result.outcome !== "conflict") {
          this.#guess = record;
          return { record: change.record, change };
        }
        expected = result.record;
        conflicts++;
      }
      confirmed = true;
    }
    throw new LastgoodError("UNAVAILABLE", "Cannot update the dataset: it keeps changing");
  }

  #parse(bytes: Uint8Array | undefined): DatasetRecord {
    try {
      return parseRecord(bytes);
    } catch (error) {
      return this.#tolerate(error) ?? {};
    }
  }

  #tolerate(error: unknown): undefined {
    if (!this.#overwriteDamage || !hasCode(error, "DAMAGED")) throw error;
  }
}

export function fenced(): LastgoodError {
  return new LastgoodError(
    "LEASE_LOST",
    "The result was refused: another writer has taken over, or Redis lost this writer's claim",
  );
}
