import { setMaxListeners } from "node:events";
import { checkOptional, checkOptions } from "../../base/check.ts";
import { Alarm, type Clock } from "../../base/clock.ts";
import { concurrently } from "../../base/concurrently.ts";
import { type Duration, parseDuration } from "../../base/duration.ts";
import { closedError } from "../../base/errors.ts";
import { KeyedQueue } from "../../base/keyed_queue.ts";
import { atMost, coalesce, ignore } from "../../base/wait.ts";
import type { Context, DatasetContext } from "../context.ts";
import { isSameDefinition } from "../dataset.ts";
import { kindOf } from "../kind.ts";
import type { DatasetRecord } from "../record/record.ts";
import type { RefreshResult } from "../record/request.ts";
import type { WriteOptions } from "./options.ts";
import { createContent } from "./content/create.ts";
import { throughOutage } from "./outage.ts";
import { Publish, publishTimedOut } from "./publish.ts";
import { KEPT_MS, PublishTarget } from "./publish_target.ts";
import { createTarget, type Target } from "./target.ts";

/** Options for `bg.publish`. */
export interface PublishOptions<T> extends Pick<WriteOptions<T>, "validate"> {
  /** For waiting and publishing together. Default `"1m"`. */
  timeout?: Duration;
}

/** The most that a service keeps of the datasets that it publishes, as encoded. The last one is always kept. */
const MAX_KEPT_BYTES = 256 * 1024 * 1024;
/** What a small dataset is counted as, for the objects around it. */
const MIN_BYTES = 16 * 1024;
const REPAIRS_AT_ONCE = 50;
const REPAIR_MS = 30_000;
const GOODBYE_MS = 200;

interface Kept {
  readonly publishTarget: PublishTarget;
  readonly expiry: Alarm;
  bytes: number;
}

/** The `bg.publish` calls of one service. Those for one dataset apply in the order they were made. */
export class Publisher {
  readonly #clock: Clock;
  readonly #queue = new KeyedQueue();
  /** By dataset, the one that was used longest ago first. */
  readonly #kept = new Map<string, Kept>();
  #keptBytes = 0;
  readonly #closing = new AbortController();
  readonly #saw: (id: string, record: DatasetRecord) => void;
  readonly #stopRepairs: () => void;

  /** `saw` is given the record after each publish. */
  constructor({ clock, backend }: Context, saw: (id: string, record: DatasetRecord) => void) {
    this.#saw = saw;
    this.#clock = clock;
    this.#stopRepairs = backend.onResync(this.#repair);
    setMaxListeners(0, this.#closing.signal);
  }

  /** `writer` is this service's own writer of the dataset, which has the value at hand already. */
  publish(
    context: DatasetContext,
    writer: Target | undefined,
    given: unknown,
    options: PublishOptions<unknown>,
  ): Promise<RefreshResult> {
    checkOptions("bg.publish()", options, ["validate", "timeout"]);
    const { validate, timeout = "1m" } = options;
    checkOptional("validate", validate, "function");
    const timeoutMs = parseDuration("timeout", timeout);
    const request = {
      given,
      validate,
      timeoutMs,
      deadline: this.#clock.monotonic() + timeoutMs,
      signal: this.#closing.signal,
    };
    return new Promise((resolve, reject) => {
      // A call that is still queued at its deadline fails here. When its turn comes, it does nothing.
      let late = false;
      const cancel = this.#clock.after(timeoutMs, () => {
        late = true;
        reject(publishTimedOut(context.name.key, timeoutMs));
      });
      this.#queue.run(context.id, async () => {
        cancel();
        if (late) return;
        const target = this.#targetFor(context, writer);
        try {
          const result = await new Publish(target, context, request).run();
          this.#saw(context.id, target.target.memory.known);
          resolve(result);
        } finally {
          this.#weigh(context.id);
        }
      }).catch(reject);
    });
  }

  /** Reads the record of a dataset that it keeps, so that its snapshot follows the stable version. */
  look(id: string): void {
    this.#kept.get(id)?.publishTarget.look().catch(ignore);
  }

  /** For a dataset that is being removed. */
  async forget(id: string): Promise<void> {
    const kept = this.#kept.get(id);
    if (!kept) return;
    this.#kept.delete(id);
    this.#keptBytes -= kept.bytes;
    kept.expiry.clear();
    await kept.publishTarget.close();
  }

  /** Lets the calls that have been made finish, and the merges that they began, if they can do so in time. */
  async close(timeoutMs: number): Promise<void> {
    const deadline = this.#clock.monotonic() + timeoutMs;
    const within = (maxMs: number, work: Promise<unknown>): Promise<void> =>
      atMost(this.#clock, Math.min(maxMs, deadline - this.#clock.monotonic()), work);
    this.#stopRepairs();
    if (this.#queue.size > 0) await within(timeoutMs, this.#queue.after());
    const compactors = [...this.#kept.values()].flatMap((each) =>
      each.publishTarget.target.content.compactor ?? []
    );
    // A program that publishes once and exits has no other chance to compact.
    if (compactors.length > 0) {
      await within(
        timeoutMs,
        Promise.all(compactors.map((each) => each.idle())),
      );
    }
    this.#closing.abort(closedError("the service"));
    const forgetting = Promise.all([...this.#kept.keys()].map((id) => this.forget(id)));
    if (compactors.length > 0) await within(GOODBYE_MS, forgetting);
  }

  #targetFor(context: DatasetContext, writer: Target | undefined): PublishTarget {
    const { id, dataset } = context;
    const fits = (target: Target): boolean => isSameDefinition(target.context.dataset, dataset);
    if (writer && fits(writer)) return new PublishTarget(writer, true);
    if (this.#kept.has(id) && !fits(this.#kept.get(id)!.publishTarget.target)) {
      this.forget(id);
    }
    const kept = this.#kept.get(id) ?? {
      publishTarget: new PublishTarget(createTarget(context, createContent(context)), false),
      expiry: new Alarm(this.#clock),
      bytes: 0,
    };
    kept.expiry.clear();
    this.#kept.delete(id);
    this.#kept.set(id, kept);
    return kept.publishTarget;
  }

  /** After a publish: counts what is kept of that dataset, and lets go of others if it is too much. */
  #weigh(id: string): void {
    const kept = this.#kept.get(id);
    if (!kept) return;
    const held = kept.publishTarget.target.memory.values.latest;
    const segments = held ? kindOf(held.entry).segmentsIn(held.bytes).segments : [];
    const bytes = segments.reduce(
      (sum, each) => sum + each.bytes,
      MIN_BYTES + (held?.bytes.length ?? 0),
    );
    this.#keptBytes += bytes - kept.bytes;
    kept.bytes = bytes;
    kept.expiry.set(KEPT_MS, () => this.forget(id));
    for (const oldest of this.#kept.keys()) {
      if (this.#keptBytes <= MAX_KEPT_BYTES || oldest === id) break;
      if (!this.#queue.has(oldest)) this.forget(oldest);
    }
  }

  readonly #repair = coalesce(async () => {
    const all = [...this.#kept.values()];
    const until = this.#clock.monotonic() + REPAIR_MS;
    await concurrently(
      all.length,
      REPAIRS_AT_ONCE,
      (i) => throughOutage(this.#clock, until, () => all[i].publishTarget.repair()).catch(ignore),
    );
  });
}
