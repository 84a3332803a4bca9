import type { Cluster, Redis } from "ioredis";
import type { Reporter } from "../../observe/reporter.ts";
import { once } from "../../base/wait.ts";
import type { Backend, Scheduler } from "../backend.ts";
import { redisCache } from "./cache/cache.ts";
import { type Client, primariesOf, type Target } from "./connection/client.ts";
import { Connections } from "./connection/connections.ts";
import { redisCounters } from "./counters.ts";
import { RedisDatasets } from "./datasets/datasets.ts";
import { Keys } from "./keys.ts";
import type { Link, LinkOptions } from "./connection/link.ts";
import { Recovery } from "./connection/recovery.ts";
import { Subscriptions } from "./connection/subscriptions.ts";
import { RedisTime } from "./connection/time.ts";
import { Sharding } from "./connection/sharding.ts";

export interface RedisSettings {
  readonly target: Target;
  readonly lockTargets: readonly Target[];
  readonly namespace: string;
  readonly leaseMs: number;
  readonly redisTimeoutMs: number;
}

/** What the parts in jobs/ are built from. */
export interface RedisContext extends RedisSettings {
  readonly connections: Connections;
  readonly keys: Keys;
  readonly reporter: Reporter;
}

/** The parts that only a worker needs, loaded at their first use. */
export interface Jobs {
  leases(context: RedisContext): Promise<Backend["lease"]>;
  scheduler(context: RedisContext): Promise<Scheduler>;
}

const MAX_REPAIR_MS = 2000;
const MAX_TIME_SYNC_MS = 30_000;

export function redisBackend(settings: RedisSettings, reporter: Reporter, jobs: Jobs): Backend {
  const { target } = settings;
  const connections = new Connections(settings.redisTimeoutMs, target, reporter);
  const keys = new Keys(settings.namespace, target.db);
  const sharding = new Sharding(target.cluster);
  const time = new RedisTime(Math.min(MAX_TIME_SYNC_MS, settings.leaseMs / 10));
  const refused = (error: Error): void => reporter.emit({ type: "redis:error", error });
  let down = false;

  const data: Link = connections.open(target, {
    heartbeat: (client) => time.sync(client),
    onUp() {
      if (down) recovery.reconnected();
      if (down) subscriptions.resyncAll();
      down = false;
    },
    onDown: () => down = true,
  });
  const recovery = new Recovery(data, target.cluster);
  const subscriptions = new Subscriptions(
    (options) =>
      connections.open(
        target,
        target.cluster ? { ...options, ...onAnyNode(data, target) } : options,
      ),
    (error) => {
      if (error) refused(error);
      connections.report("subscriptions", error);
    },
  );

  const context = { ...settings, connections, keys, reporter };
  const leases = once(() => jobs.leases(context));
  const now = (): number => time.now();
  return {
    now,
    isEmbedded: false,
    datasets: new RedisDatasets(data, subscriptions, keys, now, refused),
    cache: redisCache({
      link: data,
      subscriptions,
      sharding,
      keys,
      now,
      redisTimeoutMs: settings.redisTimeoutMs,
    }),
    counters: (quota) => redisCounters(quota, data, keys),
    checkInMs: settings.leaseMs > 3000 ? 0.4 * settings.leaseMs : 0,
    repairMs: Math.min(MAX_REPAIR_MS, settings.leaseMs / 3),
    absenceMs: MAX_REPAIR_MS + 1000,
    onResync: (listener) => subscriptions.onResync(listener),
    recoveryMs: () => recovery.leftMs(),
    lease: async (name, ttlMs) => (await leases())(name, ttlMs),
    scheduler: once(async () => {
      // First, so that queues cannot take the last connection that the server allows.
      await leases();
      return await jobs.scheduler(context);
    }),
    close: () => connections.close(),
  };
}

/** A cluster sends every message to every node, so a plain connection to one of them will do. */
function onAnyNode(data: Link, target: Target): Partial<LinkOptions> {
  let chosen: Redis;
  const isSame = ({ options: { host, port } }: Redis): boolean =>
    host === chosen.options.host && port === chosen.options.port;
  return {
    open: () =>
      data.call(async (cluster) => {
        if (chosen) await new Promise((resolve) => (cluster as Cluster).refreshSlotsCache(resolve));
        const nodes = primariesOf(cluster);
        chosen = nodes[Math.floor(Math.random() * nodes.length)];
        const client = chosen.duplicate() as Client;
        return target.prepare?.(client) ?? client;
      }),
    // A node that has been removed still answers PING, but hears no messages.
    async heartbeat(client) {
      const isMember = data.call(async (cluster) => {
        const slots = await primariesOf(cluster).find(isSame)?.cluster("SLOTS");
        return !!slots?.length;
      }).catch(() => true);
      await client.ping();
      if (!await isMember) throw new Error("the subscriber's node has left the Cluster");
    },
  };
}
