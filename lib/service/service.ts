import { setMaxListeners } from "node:events";
import type { Backend } from "../backend/backend.ts";
import { embeddedBackend } from "../backend/embedded/backend.ts";
import { type Jobs, redisBackend } from "../backend/redis/backend.ts";
import type { Background } from "../bg/api.ts";
import { backendFeed } from "../bg/backend_feed.ts";
import { createBackground } from "../bg/bg.ts";
import { Operator } from "../bg/operate/operator.ts";
import { Registry } from "../bg/registry.ts";
import { Snapshots } from "../bg/snapshots/snapshots.ts";
import type { DatasetStats } from "../bg/stats.ts";
import type { Cache } from "../cache/api.ts";
import { createCache } from "../cache/cache.ts";
import { Caches } from "../cache/caches.ts";
import type { CacheStats } from "../cache/stats.ts";
import { checkOptions } from "../base/check.ts";
import type { Codec } from "../codec/codec.ts";
import { Serializer } from "../codec/serializer.ts";
import { type Duration, parseDuration } from "../base/duration.ts";
import { closedError } from "../base/errors.ts";
import { internals } from "./internals.ts";
import { createLimiter, type RateLimiter, type RateLimitOptions } from "../limit/limiter.ts";
import { LimitCounts, type LimitStats } from "../limit/stats.ts";
import { type LockOptions, Locks } from "../lock/locks.ts";
import { encodeName } from "../base/name.ts";
import type { ServiceEvent } from "../observe/events.ts";
import { logWarnings } from "../observe/log.ts";
import { Reporter } from "../observe/reporter.ts";
import { parseServiceOptions, type ServiceOptions } from "./options.ts";
import { atMost, Notifier } from "../base/wait.ts";
import type { ReadyOptions } from "../bg/read/ready.ts";
import { Versions } from "../bg/operate/versions.ts";

/** Counts and ages, as one process sees them. */
export interface ServiceStats {
  /** Whether Redis is connected. Unset if the service is embedded. */
  redis: "up" | "down" | undefined;
  /** Those that this process writes or mirrors. `bg.status` has the whole namespace. */
  datasets: DatasetStats[];
  /** What the caches of this service have counted. */
  caches: CacheStats[];
  /** One for each name that a limiter has. */
  limits: LimitStats[];
}

/** This process's entry point to lastgood. You can destructure it. */
export interface Service {
  /** Datasets, which load in the background and are read from memory. */
  readonly bg: Background;
  /** Caches that load when they are called. */
  readonly cache: Cache;
  /** Waits until every open mirror has a value. Rejects with `NOT_READY`, naming those that have none. */
  ready(options?: ReadyOptions): Promise<void>;
  /**
   * Runs `task` while no other process in the namespace holds the lock, and resolves to its result.
   * If the lease is lost meanwhile, the signal aborts and the call rejects with `LEASE_LOST`.
   */
  lock<T>(
    name: string,
    task: (signal: AbortSignal) => T | PromiseLike<T>,
    options?: LockOptions,
  ): Promise<T>;
  /** A limit that is exact across every process in the namespace. */
  rateLimit(options: RateLimitOptions): RateLimiter;
  /** What this process has counted so far. */
  stats(): ServiceStats;
  /** Calls back for every event, and returns the function that unsubscribes. */
  subscribe(listener: (event: ServiceEvent) => unknown): () => void;
  /**
   * Lets running loads finish, then disconnects, within `timeout` (default `"5s"`) whatever Redis is
   * doing. Mirrors keep their value.
   */
  close(options?: { timeout?: Duration }): Promise<void>;
  /** Calls `close`, for `await using`. */
  [Symbol.asyncDispose](): Promise<void>;
}

/** Imported late, so that a process that only reads never pays for bullmq or redlock. */
const jobs: Jobs = {
  leases: async (context) => (await import("../../jobs/lease.ts")).redlockLeases(context),
  scheduler: async (context) =>
    new (await import("../../jobs/scheduler.ts")).BullmqScheduler(context),
};

/** Creates a service. It returns at once, and connects in the background. */
export function createService(options: ServiceOptions = {}): Service {
  const settings = parseServiceOptions(options);
  const { clock, namespace, leaseMs, logger } = settings;
  const reporter = new Reporter();
  if (logger) reporter.subscribe(logWarnings(logger, clock));
  let redis: ServiceStats["redis"] = settings.redis && "down";
  reporter.subscribe(({ type }) =>
    redis = type === "redis:up" ? "up" : type === "redis:down" ? "down" : redis
  );
  const closing = new AbortController();
  // Every call that waits listens to it, and Node warns of more than ten listeners.
  setMaxListeners(0, closing.signal);

  const backend: Backend = settings.redis
    ? redisBackend(settings.redis, reporter, jobs)
    : embeddedBackend(clock);
  const snapshots = settings.snapshots &&
    new Snapshots(settings.snapshots, namespace, clock, reporter, (id) => backendFeed(backend, id));
  const seeds = settings.redis ? undefined : snapshots;
  const fleet = settings.redis && `${settings.redis.target.address} ${namespace}`;
  const context = {
    backend,
    clock,
    reporter,
    leaseMs,
    leaseReleased: new Notifier(),
    fleet,
    snapshots,
    seeds,
  };
  const serializerFor = (codec: Codec | undefined, scope: string): Serializer =>
    new Serializer(
      codec ?? settings.codec,
      settings.maxValueBytes,
      `${encodeName(namespace)}:${scope}`,
    );
  const registry = new Registry(context, serializerFor);
  const { redisTimeoutMs, codec } = settings;
  const caches = new Caches({
    backend,
    clock,
    reporter,
    namespace,
    leaseMs,
    redisTimeoutMs,
    codec,
    defaults: settings.cache,
    serializerFor,
  });
  const limits = new LimitCounts();
  const locks = new Locks(backend, clock, closing.signal);

  async function shutDown(timeoutMs: number): Promise<void> {
    // Timers run a little late, and the last snapshots need a moment too.
    const marginMs = Math.min(500, timeoutMs / 5);
    const deadline = clock.monotonic() + timeoutMs - marginMs / 2;
    closing.abort(closedError("the service"));
    await Promise.all([
      registry.close(timeoutMs - marginMs),
      locks.close(timeoutMs - marginMs),
      caches.close(timeoutMs - marginMs),
    ]);
    // Before the backend closes: saving a table can mean downloading parts that its store has lost.
    if (snapshots) await atMost(clock, deadline - clock.monotonic(), snapshots.close());
    backend.close();
  }

  let closed: Promise<void> | undefined;
  async function close(options: { timeout?: Duration } = {}): Promise<void> {
    checkOptions("close()", options, ["timeout"]);
    const timeoutMs = parseDuration("timeout", options.timeout ?? "5s");
    if (closed && options.timeout === undefined) return await closed;
    // A second call with a shorter deadline of its own cuts the first one short.
    await (closed = Promise.race([shutDown(timeoutMs), ...closed ? [closed] : []]));
  }

  const cache = createCache(caches, closing.signal);
  const operator = new Operator(context, (id, record) => registry.rollouts.saw(id, record));
  internals.set(cache, {
    backend,
    clock,
    reporter,
    operator,
    versionsOf: (id) => new Versions((each) => registry.contextOf(each), id, { forDisplay: true }),
    caches,
    cacheDefaults: settings.cache,
    codec,
    namespace,
    closing: closing.signal,
  });

  return {
    bg: createBackground(registry, operator, closing.signal),
    cache,
    async ready(options = {}) {
      await registry.ready(options);
      closing.signal.throwIfAborted();
    },
    rateLimit(options) {
      closing.signal.throwIfAborted();
      return createLimiter(context, limits, options);
    },
    stats: () => ({
      redis,
      datasets: registry.stats(),
      caches: caches.stats(),
      limits: limits.stats(),
    }),
    lock: (name, task, options) => locks.run(name, task, options),
    subscribe: (listener) => reporter.subscribe(listener),
    close,
    [Symbol.asyncDispose]: () => close(),
  };
}
