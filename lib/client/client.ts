import { checkOptional, checkOptions, hasMethods, refuse } from "../base/check.ts";
import { type Clock, systemClock } from "../base/clock.ts";
import { closedError } from "../base/errors.ts";
import { encodeName } from "../base/name.ts";
import { atMost } from "../base/wait.ts";
import type { Background } from "../bg/api.ts";
import { type AnyDataset, idOf, nameOf, toDataset } from "../bg/dataset.ts";
import type { Schedules } from "../bg/read/context.ts";
import type { Follower } from "../bg/read/follower.ts";
import { createMirror, type Mirror } from "../bg/read/handle.ts";
import { parseReadOptions, READ_OPTIONS, type ReadOptions } from "../bg/read/options.ts";
import { checkCodec, type Codec } from "../codec/codec.ts";
import { Reporter } from "../observe/reporter.ts";
import type { Store } from "../stores/store.ts";
import { CallClock } from "./call_clock.ts";
import { type ClientSnapshots, clientSnapshots } from "./client_snapshots.ts";
import { HttpFeed } from "./http_feed.ts";
import { overHttp } from "./http_mirror.ts";
import { LazyDeserializer } from "./lazy_deserializer.ts";
import { LongPoll } from "./long_poll.ts";
import { Transport, type TransportOptions } from "./transport.ts";

/** Options for {@linkcode connect}. */
export interface ClientOptions extends TransportOptions {
  /** For datasets that name none. Default: the default codec. */
  codec?: Codec;
  /** Where each mirror keeps its last good value, to start from when the feed is out of reach. */
  snapshots?: Store;
  /**
   * With `false`, the client keeps no timer and no open request, as a function must that is frozen
   * between calls. Its mirrors then move only in `ready()` and `refresh()`. Default `true`.
   */
  live?: boolean;
}

/** A connection to a feed. You can destructure it. */
export interface Client {
  /** Starts a local mirror. It takes the options of `bg.read`, but for `cron`. */
  readonly read: Background["read"];
  /** Ends its requests, and saves what is unsaved. Mirrors keep their value. */
  close(): Promise<void>;
}

const CLIENT_READ_OPTIONS = READ_OPTIONS.filter((name) => name !== "cron" && name !== "timezone");
const CLOSE_MS = 5000;
const inContext = <T>(task: () => T): T => task();

/** Connects to what `serveFeed` or `lastgood serve` serves. It returns at once. */
export function connect(url: string | URL, options: ClientOptions = {}): Client {
  checkOptions("connect()", options, ["headers", "fetch", "codec", "snapshots", "live"]);
  const { codec, snapshots: store, live = true } = options;
  checkOptional("live", live, "boolean");
  if (codec !== undefined) checkCodec(codec);
  if (store !== undefined && !hasMethods(store, "get", "set", "delete")) {
    refuse("snapshots", store, "a Store, such as browserStore()");
  }
  const calls = live ? undefined : new CallClock();
  const clock = calls ?? systemClock;
  const transport = new Transport(url, options, clock);
  if (calls) calls.onIdle = () => transport.abort();
  const reporter = new Reporter();
  // A mirror has `onError` and its status for its own errors. These would go unseen.
  reporter.subscribe((event) => {
    if (event.type === "listener:error" || event.type === "snapshot:error") {
      console.warn(event.error);
    }
  });

  const feeds = new Map<string, HttpFeed>();
  const longPoll = new LongPoll(transport, clock);
  const snapshots: ClientSnapshots | undefined = store &&
    clientSnapshots(store, { transport, clock, reporter, feedOf: (id) => feeds.get(id)! });
  const followers = new Set<Follower<unknown>>();
  let isClosed = false;

  function read(given: AnyDataset | string, options: ReadOptions<unknown> = {}): Mirror<unknown> {
    if (isClosed) throw closedError("the client");
    checkOptions("client.read()", options, CLIENT_READ_OPTIONS);
    const dataset = toDataset(given);
    const settings = parseReadOptions(options, dataset.table);
    const id = idOf(dataset);
    const feed = feeds.get(id) ?? new HttpFeed(id, transport, longPoll);
    feeds.set(id, feed);
    const { mirror, follower } = createMirror({
      id,
      name: nameOf(id),
      dataset,
      schema: dataset.schema,
      serializer: new LazyDeserializer(
        dataset.codec ?? codec,
        () => `${encodeName(transport.namespace ?? "")}:dataset:${id}`,
      ),
      feed,
      recordOf: () => Promise.resolve(feed.anyInput()),
      snapshots,
      schedules: schedulesOn(clock),
      isPassive: !live,
      clock,
      reporter,
      inContext,
      captureContext: () => inContext,
    }, { ...settings, push: settings.push && live });
    followers.add(follower);
    follower.onClose(() => followers.delete(follower));
    return overHttp(mirror, feed, calls && { clock: calls, finish: () => snapshots?.flush(id) });
  }

  async function close(): Promise<void> {
    isClosed = true;
    for (const follower of followers) follower.close();
    const save = (): Promise<void> => atMost(clock, CLOSE_MS, snapshots!.close());
    if (snapshots) await (calls?.during(save) ?? save());
    transport.close();
  }

  return { read: read as Client["read"], close };
}

function schedulesOn(clock: Clock): Schedules {
  return {
    dueAfter: ({ every = Infinity }, time) => time + every,
    repeat({ every = Infinity }, listener) {
      const tick = (): void => (cancel = clock.after(every, tick), listener());
      let cancel = clock.after(every, tick);
      return () => cancel();
    },
  };
}
