import { setMaxListeners } from "node:events";
import { checkOptional, checkOptions } from "../../base/check.ts";
import type { Clock } from "../../base/clock.ts";
import { type Duration, parseDuration } from "../../base/duration.ts";
import { closedError } from "../../base/errors.ts";
import { ExpiringMap } from "../../base/expiring_map.ts";
import { KeyedQueue } from "../../base/keyed_queue.ts";
import { atMost } from "../../base/wait.ts";
import type { DatasetContext } from "../context.ts";
import type { RefreshResult } from "../record/request.ts";
import type { WriteOptions } from "./options.ts";
import { createContent, fits } from "./content/create.ts";
import { Publish, publishTimedOut } from "./publish.ts";
import { createTarget, type Target } from "./target.ts";

/** Options for `bg.publish`. */
export interface PublishOptions<T> extends Pick<WriteOptions<T>, "validate"> {
  /** For waiting and publishing together. Default `"1m"`. */
  timeout?: Duration;
}

const CACHED_DATASETS = 100;
const CACHED_MS = 300_000;

/** The `bg.publish` calls of one service. Those for one dataset apply in the order they were made. */
export class Publisher {
  readonly #clock: Clock;
  readonly #queue = new KeyedQueue();
  /** Kept between calls, so that the next need not download and decode the same value. */
  readonly #targets: ExpiringMap<string, Target>;
  readonly #closing = new AbortController();

  constructor(clock: Clock) {
    this.#clock = clock;
    this.#targets = new ExpiringMap(clock, CACHED_DATASETS);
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
        if (!late) {
          resolve(await new Publish(this.#targetFor(context, writer), request).run());
        }
      }).catch(reject);
    });
  }

  /** Lets the calls that have been made finish, if they can do so in time. */
  async close(timeoutMs: number): Promise<void> {
    if (this.#queue.size > 0) await atMost(this.#clock, timeoutMs, this.#queue.after());
    this.#closing.abort(closedError("the service"));
  }

  #targetFor(context: DatasetContext, writer: Target | undefined): Target {
    if (writer && fits(writer.content, context)) {
      const target = createTarget(context, writer.content);
      const held = writer.memory.values.latest;
      target.memory.remember({}, held && { ...held, version: held.entry.version });
      return target;
    }
    const known = this.#targets.get(context.id)?.value;
    const target = known && fits(known.content, context)
      ? known
      : createTarget(context, createContent(context));
    this.#targets.set(context.id, target, CACHED_MS);
    return { ...target, context };
  }
}
