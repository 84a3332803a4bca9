import type { Cluster, ClusterOptions, Redis, RedisOptions } from "ioredis";
import { hasMethods } from "../../../base/check.ts";
import { show } from "../../../base/text.ts";
import { prepareMget } from "./mget.ts";
import { parseRedisUrl } from "./url.ts";
import type { Client, Target } from "./client.ts";
import { type CredentialsSource, loginOptionsOf, withCredentials } from "./credentials.ts";

/** An ioredis `Redis` or `Cluster`, from any copy of ioredis. */
export interface RedisClient {
  /** The settings that lastgood's own connections start from. */
  readonly options: object;
  /** Tells a client from plain options. */
  duplicate(): unknown;
}

/** @internal An alias, because `deno doc --lint` takes the type of a package for a private one. */
type IoredisOptions = RedisOptions;

/**
 * A Redis URL, ioredis options, or an ioredis client. A client only lends its settings: lastgood
 * opens connections of its own, and never uses or closes that one.
 */
export type RedisSource = string | URL | IoredisOptions | RedisClient;

export function parseTarget(
  option: string,
  source: unknown,
  credentials?: CredentialsSource,
): Target {
  const target = parseSource(option, source);
  // Whoever rotates a client's password changes its options.
  if (hasMethods(source, "duplicate")) credentials ??= () => loginOptionsOf(source as Client);
  return credentials ? withCredentials(target, credentials) : target;
}

function parseSource(option: string, source: unknown): Target {
  if (source === undefined || source === null || source === "") {
    throw new TypeError(
      `Cannot use ${show(source)} as ${option}: is a variable unset? ` +
        "To run without Redis, leave the option out or pass false",
    );
  }
  if (typeof source === "string" || source instanceof URL) {
    return fromOptions(option, parseRedisUrl(option, String(source)));
  }
  if (hasMethods(source, "duplicate", "defineCommand")) return fromClient(option, source as Client);
  const { host, port, path, sentinels, url } = source as RedisOptions & { url?: unknown };
  if (url !== undefined || !(host || path || sentinels || (port && !("host" in Object(source))))) {
    throw new TypeError(
      `Cannot use ${show(source)} as ${option}: expected a URL, an ioredis client, ` +
        "or ioredis options with a host, a path or sentinels",
    );
  }
  return fromOptions(option, source as RedisOptions);
}

function fromOptions(option: string, options: RedisOptions): Target {
  return {
    ...describe(option, options),
    async create(onReadOnly) {
      // Imported late, so that an embedded service does without it.
      const ioredis = await import("ioredis");
      prepareMget(ioredis);
      return new ioredis.Redis({ ...options, ...ownOptions(options, onReadOnly) });
    },
  };
}

function fromClient(option: string, client: Client): Target {
  if (!client.isCluster) {
    const { options } = client as Redis;
    return {
      ...describe(option, options),
      create: (onReadOnly) =>
        Promise.resolve((client as Redis).duplicate(ownOptions(options, onReadOnly)) as Redis),
    };
  }
  const { redisOptions = {}, keyPrefix = redisOptions.keyPrefix } = (client as Cluster).options;
  const overrides = (onReadOnly: () => void): ClusterOptions => ({
    lazyConnect: true,
    clusterRetryStrategy: null,
    enableOfflineQueue: true,
    enableReadyCheck: true,
    enableAutoPipelining: false,
    // A replica may lag, and a compare-and-set must start from the primary's record.
    scaleReads: "master",
    redisOptions: { ...redisOptions, ...ownOptions(redisOptions, onReadOnly) },
  });
  return {
    ...describe(option, { ...redisOptions, keyPrefix }),
    cluster: true,
    address: JSON.stringify(Reflect.get(client, "startupNodes")),
    create: (onReadOnly) =>
      Promise.resolve((client as Cluster).duplicate([], overrides(onReadOnly))),
  };
}

function describe(option: string, options: RedisOptions): Omit<Target, "create"> {
  if (options.keyPrefix) {
    throw new TypeError(
      `Cannot use keyPrefix in ${option}: BullMQ does not support it. Set namespace instead`,
    );
  }
  const { host = "localhost", port = 6379, path, sentinels, db = 0 } = options;
  const passwords = [options.password, options.sentinelPassword];
  return {
    cluster: false,
    db: Number(db),
    address: JSON.stringify([sentinels ?? path ?? [host, Number(port)], Number(db)]),
    passwords: passwords.filter((text): text is string => typeof text === "string" && text !== ""),
  };
}

/**
 * A Link does the reconnecting and the timing, with a fresh client each time. Left to ioredis, a
 * command that we had given up on would still run after the reconnect, and an unanswered one twice.
 */
function ownOptions(options: RedisOptions, onReadOnly: () => void) {
  return {
    lazyConnect: true,
    retryStrategy: null,
    sentinelRetryStrategy: () => null,
    maxRetriesPerRequest: null,
    enableOfflineQueue: true,
    enableAutoPipelining: false,
    commandTimeout: undefined,
    socketTimeout: undefined,
    disconnectTimeout: 0,
    stringNumbers: false,
    replyMapping: "legacy",
    // The check sends INFO, which a read-only user may not; Sentinel needs it to spot a replica.
    enableReadyCheck: !!options.sentinels,
    failoverDetector: true,
    sentinelCommandTimeout: options.sentinelCommandTimeout ?? 1000,
    reconnectOnError(error: Error): false {
      if (error.message.includes("READONLY")) onReadOnly();
      return false;
    },
  } as const;
}
