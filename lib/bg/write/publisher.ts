import { types } from "node:util";
import { formatDuration } from "../../base/duration.ts";
import { hasCode, LastgoodError, messageOf } from "../../base/errors.ts";
import { show } from "../../base/text.ts";
import { atMost, backoff, ignore, sleep } from "../../base/wait.ts";
import type { DatasetContext } from "../context.ts";
import type { DatasetRecord, StoredValue } from "../record/record.ts";
import type { RefreshResult } from "../record/request.ts";
import { fenced } from "../record/updater.ts";
import { LoadLease } from "./lease.ts";
import { DEFAULT_HISTORY, type WriteSettings } from "./options.ts";
import { type Commit, Publication } from "./publication.ts";
import { RepairMemory } from "./repair_memory.ts";
import { notModified } from "./loader/not_modified.ts";
import type { EncodedValue, Producer } from "./content/content.ts";
import { isTable } from "../../table/version.ts";
import { isChanges, isSequence } from "../table/changes.ts";

/** What outlasts one publish, so that the next need not download and decode the same value. */
export interface PublishCache<T> {
  readonly producer: Producer<T>;
  held: StoredValue | undefined;
}

export interface PublishRequest<T> extends Pick<WriteSettings<T>, "validate" | "timeoutMs"> {
  /** A value, or a function of the previous one. */
  readonly given: unknown;
  /** On the monotonic clock. */
  readonly deadline: number;
  /** Aborts when closing runs out of time. */
  readonly signal: AbortSignal;
}

const SNAPSHOT_MS = 5000;

/** One call of `bg.publish`: it waits for the lease, and then takes the same way as a load. */
export class Publisher<T> {
  readonly #context: DatasetContext<T>;
  readonly #cache: PublishCache<T>;
  readonly #request: PublishRequest<T>;
  /** Why the last try came to nothing, if that was an outage. */
  #outage: Error | undefined;
  /** We have begun to read an iterator, which a second try would find partly or wholly used up. */
  #spent = false;

  constructor(context: DatasetContext<T>, cache: PublishCache<T>, request: PublishRequest<T>) {
    this.#context = context;
    this.#cache = cache;
    this.#request = request;
  }

  async run(): Promise<RefreshResult> {
    const { clock, leaseReleased, name } = this.#context;
    const { signal, timeoutMs } = this.#request;
    for (let tries = 1; this.#leftMs > 0; tries++) {
      signal.throwIfAborted();
      this.#outage = undefined;
      const lease = await LoadLease.take(this.#context).catch(this.#tryAgainLater);
      const result = lease && await this.#attempt(lease).finally(() => lease.release());
      if (result) return result;
      if (this.#spent) {
        const message = `Cannot publish ${show(name.key)}: its lease was lost, and an iterator ` +
          "cannot be read twice. Nothing was stored. Publish again, with a new one";
        throw new LastgoodError("LEASE_LOST", message);
      }
      await leaseReleased.wait(clock, Math.min(this.#leftMs, backoff(tries, 2, 50)), signal);
    }
    throw this.#outage ?? publishTimedOut(name.key, timeoutMs);
  }

  get #leftMs(): number {
    return this.#request.deadline - this.#context.clock.monotonic();
  }

  /** Resolves to nothing if it has certainly stored nothing, and may be tried again. */
  async #attempt(lease: LoadLease): Promise<RefreshResult | undefined> {
    const { backend, clock, id, name, seeds, snapshots } = this.#context;
    const { given, signal } = this.#request;
    // A memory of its own each time. We follow no announcements, so what we saw earlier may be out
    // of date, and must not be used for a repair.
    const memory = new RepairMemory(this.#context);
    const publication = new Publication(this.#context, memory, lease);
    const abort = (): void => publication.abort(signal.reason);
    signal.addEventListener("abort", abort);
    try {
      if (seeds && !await backend.datasets.read(id)) await memory.seed();
      let claimed!: DatasetRecord;
      const prepared = await publication.claim((record, stamp) => {
        if (!record.latest && dependsOnPrevious(given)) {
          throw new LastgoodError(
            "NOT_FOUND",
            `Cannot change ${show(name.key)}: it has no stored value`,
          );
        }
        return claimed = { ...record, claim: { stamp } };
      }).then(async () => {
        memory.offer(this.#cache.held);
        await memory.downloadMissing();
        return true;
      }).catch(this.#tryAgainLater);
      if (!prepared) return undefined;

      const encoded = await this.#produce(publication, claimed);
      const result = encoded && await this.#commit(publication, encoded, claimed);
      this.#cache.held = memory.held;
      // No writer may be there to put back a table's lost parts.
      if (result?.changed === false) await memory.parts?.restore([memory.held?.segments]);
      // Still under the lease, or the next publisher's snapshot could be overwritten by ours.
      if (snapshots) await atMost(clock, Math.min(SNAPSHOT_MS, this.#leftMs), snapshots.flush(id));
      await memory.parts?.collect(memory.latestRecord).catch(ignore);
      return result;
    } finally {
      signal.removeEventListener("abort", abort);
    }
  }

  async #produce(
    publication: Publication,
    { latest }: DatasetRecord,
  ): Promise<EncodedValue | undefined> {
    const { given, validate } = this.#request;
    const { signal } = publication;
    const { producer } = this.#cache;
    this.#spent = !!this.#context.dataset.table && readsOnce(given);
    const cannotRead = (): Error =>
      new LastgoodError(
        "DAMAGED",
        `Cannot change ${
          show(this.#context.name.key)
        }: its value cannot be read with this definition. Publish a whole value`,
      );
    try {
      return await publication.produce(Math.max(1, this.#leftMs), (base) =>
        producer.produce(base, {
          signal,
          stamp: publication.stamp,
          validate,
          load(context, usable) {
            if (!dependsOnPrevious(given)) return given;
            if (!usable || usable.entry.version !== latest!.version) throw cannotRead();
            if (typeof given !== "function") return given;
            const { previous } = context;
            // Only decoding shows whether `undefined` is the value, or stands for one that cannot be read.
            if (producer.isUnreadable(usable)) throw cannotRead();
            return given(previous);
          },
        }));
    } catch (error) {
      if (error !== signal.reason || !hasCode(error, "LEASE_LOST")) throw error;
    }
  }

  async #commit(
    publication: Publication,
    encoded: EncodedValue,
    claimed: DatasetRecord,
  ): Promise<RefreshResult | undefined> {
    const { backend, clock, id } = this.#context;
    const commit: Commit = {
      history: claimed.plan?.history ?? Math.max(DEFAULT_HISTORY, claimed.earlier?.length ?? 0),
      notes: { checkpoint: undefined, inputs: claimed.latest?.inputs },
      precondition({ latest }) {
        // A writer has put back a later value than the one that we started from.
        if (latest?.version !== claimed.latest?.version) throw fenced();
      },
      finish: (record) => record,
    };
    let unanswered = false;
    for (let tries = 1;; tries++) {
      try {
        const registering = backend.datasets.register(id);
        registering.catch(ignore);
        const result = await publication.commit(encoded, commit);
        await registering;
        return result;
      } catch (error) {
        if (!unanswered && hasCode(error, "LEASE_LOST")) return undefined;
        if (!hasCode(error, "UNAVAILABLE", "LEASE_LOST")) throw error;
        // From here on it may have landed, so only this very commit may be sent again.
        unanswered = true;
        if (error.code === "LEASE_LOST" || this.#leftMs <= 0) {
          const message = `Cannot tell whether the value was published. ${messageOf(error)}`;
          throw new LastgoodError("UNAVAILABLE", message, { cause: error });
        }
        await sleep(clock, Math.min(this.#leftMs, backoff(tries, 10, 200)));
      }
    }
  }

  readonly #tryAgainLater = (error: unknown): undefined => {
    if (!hasCode(error, "UNAVAILABLE", "LEASE_LOST")) throw error;
    this.#outage = error;
  };
}

function dependsOnPrevious(given: unknown): boolean {
  return typeof given === "function" || given === notModified || isChanges(given);
}

function readsOnce(given: unknown): boolean {
  if (isChanges(given)) return readsOnce(given.put) || readsOnce(given.remove);
  return isSequence(given) &&
    !(Array.isArray(given) || types.isSet(given) || types.isMap(given) ||
      isTable(given));
}

export function publishTimedOut(key: string, timeoutMs: number): LastgoodError {
  const message = `Cannot publish ${show(key)}: its lease was still held after ${
    formatDuration(timeoutMs)
  }`;
  return new LastgoodError("TIMEOUT", message);
}
