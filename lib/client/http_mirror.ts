import { parseDurationOrZero } from "../base/duration.ts";
import { ignore, Notifier } from "../base/wait.ts";
import type { Mirror } from "../bg/read/handle.ts";
import type { MirrorReadyOptions } from "../bg/read/ready.ts";
import type { RefreshOptions } from "../bg/record/request.ts";
import type { CallClock } from "./call_clock.ts";
import type { HttpFeed } from "./http_feed.ts";

/** For a client with `live: false`. */
interface Passive {
  readonly clock: CallClock;
  /** What must be done before a call ends, since nothing runs after it. */
  finish(): unknown;
}

const RETRY_MS = 500;

/** Wraps `ready` and `refresh`, so that the feed knows which pulls the program has asked for. */
export function overHttp(
  mirror: Mirror<unknown>,
  feed: HttpFeed,
  passive?: Passive,
): Mirror<unknown> {
  const { ready, refresh, reject } = mirror;
  let last: { at: number; done: Promise<void> } | undefined;

  /** Settles as the last pull did or will, if that began within this time. */
  function pull(maxAgeMs: number): Promise<void> {
    const age = Date.now() - (last?.at ?? -Infinity);
    if (age < 0 || age >= maxAgeMs) {
      last = {
        at: Date.now(),
        done: feed.asking(maxAgeMs > 0 ? "any" : "latest", () => refresh()),
      };
    }
    return last!.done;
  }

  /** A passive mirror neither starts nor retries by itself. */
  async function pullUntil(waiting: Promise<unknown>, { clock }: Passive): Promise<void> {
    const ended = new AbortController();
    waiting.catch(ignore).then(() => ended.abort());
    while (!ended.signal.aborted && mirror.status().version === undefined) {
      await pull(RETRY_MS).catch(ignore);
      if (!ended.signal.aborted) await new Notifier().wait(clock, RETRY_MS, ended.signal);
    }
  }

  const during = <T>(task: () => Promise<T>): Promise<T> =>
    passive ? passive.clock.during(() => task().finally(passive.finish)) : task();

  return Object.assign(mirror, {
    reject: (...args: Parameters<typeof reject>) =>
      during(() => feed.asking("any", () => reject(...args))),
    refresh: (options?: RefreshOptions) =>
      during(async () => {
        const { ifOlderThan = 0 } = Object(options) as RefreshOptions;
        await pull(parseDurationOrZero("ifOlderThan", ifOlderThan));
      }),
    ready: (options?: MirrorReadyOptions) =>
      during(() => {
        if (options?.atLeast !== undefined) return feed.asking("proof", () => ready(options));
        const waiting = ready(options);
        if (passive) pullUntil(waiting, passive);
        return waiting;
      }),
  });
}
