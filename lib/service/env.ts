import { isIPv6 } from "node:net";
import process from "node:process";
import { parseRedisUrl } from "../backend/redis/connection/url.ts";
import { checkInteger, refuse } from "../base/check.ts";
import { parseDuration } from "../base/duration.ts";
import { messageOf } from "../base/errors.ts";
import type { ServiceOptions } from "./options.ts";
import { storeFromUrl } from "../stores/from_url.ts";
import type { Store } from "../stores/store.ts";

/**
 * Reads service options from `LASTGOOD_*` variables, by default the process's own. Without a Redis
 * URL or `REDIS_HOST` it throws, unless `LASTGOOD_EMBEDDED` is true.
 */
export function optionsFromEnv(
  env: Record<string, string | undefined> = process.env,
): ServiceOptions {
  function read<T>(name: string, parse: (name: string, text: string) => T): T | undefined {
    const text = env[name]?.trim();
    return text ? parse(name, text) : undefined;
  }

  const embedded = read("LASTGOOD_EMBEDDED", flag);
  const redis = read("LASTGOOD_REDIS_URL", url) ?? read("REDIS_URL", url) ??
    (embedded ? undefined : read("REDIS_HOST", (_, host) => urlOfParts(host, env)));
  if (!redis && !embedded) {
    throw new TypeError(
      "Cannot find a Redis URL: set LASTGOOD_REDIS_URL, REDIS_URL or REDIS_HOST, " +
        "or set LASTGOOD_EMBEDDED=true to run without Redis",
    );
  }
  const cache = defined({
    ttl: read("LASTGOOD_CACHE_TTL", parseDuration),
    enabled: read("LASTGOOD_CACHE_ENABLED", flag),
  });
  return defined({
    redis: redis ?? false,
    namespace: read("LASTGOOD_NAMESPACE", (_, text) => text),
    snapshots: read("LASTGOOD_SNAPSHOTS", directoryOrStore),
    lease: read("LASTGOOD_LEASE", parseDuration),
    redisTimeout: read("LASTGOOD_REDIS_TIMEOUT", parseDuration),
    lockServers: read("LASTGOOD_LOCK_SERVERS", urls),
    maxValueBytes: read("LASTGOOD_MAX_VALUE_BYTES", count),
    cache: Object.keys(cache).length > 0 ? cache : undefined,
  });
}

/** Unset options are left out, so that the result can be spread over a program's own defaults. */
function defined<T extends object>(options: T): T {
  return Object.fromEntries(
    Object.entries(options).filter(([, value]) => value !== undefined),
  ) as T;
}

function url(name: string, text: string): string {
  parseRedisUrl(name, text);
  return text;
}

function urlOfParts(host: string, env: Record<string, string | undefined>): string {
  // Ignoring these would send the password in the clear, or as another user's.
  const harmless = { REDIS_TLS: /^(false|0|no|off|)$/i, REDIS_USERNAME: /^(default|)$/ };
  for (const [name, pattern] of Object.entries(harmless)) {
    if (!pattern.test(env[name]?.trim() ?? "")) {
      throw new TypeError(`Cannot use ${name} with REDIS_HOST: set a whole URL in REDIS_URL`);
    }
  }
  // No message shows a value, since it may be a URL with a password.
  if (!isIPv6(host) && !/^(\[[\da-f:.]+\]|[\p{L}\p{N}_.-]+)$/iu.test(host)) {
    throw new TypeError(
      "Cannot use REDIS_HOST: expected only a name or an address. " +
        "A port goes in REDIS_PORT, and a URL in REDIS_URL",
    );
  }
  function number(name: string, text: string, min: number, max: number): number {
    if (/^\d+$/.test(text)) return checkInteger(name, Number(text), min, max);
    throw new TypeError(`Cannot use ${name}: expected a whole number`);
  }
  // Kubernetes sets REDIS_PORT to tcp://address:port for a service that is named redis.
  const portText = env.REDIS_PORT?.trim().replace(/^tcp:\/\/.*:/, "") || "6379";
  const port = number("REDIS_PORT", portText, 1, 65535);
  const db = number("REDIS_DB", env.REDIS_DB?.trim() || "0", 0, 999_999_999);
  // A secret from a file often ends in a line break. A space may be part of it.
  const password = env.REDIS_PASSWORD?.replace(/[\r\n]+$/, "");
  const login = password?.trim() ? `:${encodeURIComponent(password)}@` : "";
  return `redis://${login}${isIPv6(host) ? `[${host}]` : host}:${port}/${db}`;
}

/** A comma separates two URLs only before a scheme, since a password may hold one. */
function urls(name: string, text: string): string[] {
  return text.split(/[\s,]+(?=[a-z+]+:\/\/|$)/i).filter(Boolean).map((each) => url(name, each));
}

/** One letter before a colon is a Windows drive, not a scheme. */
function directoryOrStore(name: string, text: string): string | Store {
  try {
    return /^\w{2,}:/.test(text) ? storeFromUrl(text) : text;
  } catch (error) {
    throw new TypeError(`${name}: ${messageOf(error)}`);
  }
}

function flag(name: string, text: string): boolean {
  if (/^(true|1|yes|on)$/i.test(text)) return true;
  if (/^(false|0|no|off)$/i.test(text)) return false;
  refuse(name, text, "true or false");
}

function count(name: string, text: string): number {
  return checkInteger(name, /^\d+$/.test(text) ? Number(text) : text, 1);
}
