import type { CacheOptions } from "../../cache/options.ts";
import { checkInteger, checkOptional, checkOptions, refuse } from "../../base/check.ts";
import { type Duration, parseDuration } from "../../base/duration.ts";
import { checkName } from "../../base/name.ts";
import type { BodyLimits } from "./body.ts";
import type { Ignored } from "./ignored.ts";
import { isFieldName } from "./policy.ts";

const AS_FOR_CACHE = [
  "stale",
  "staleIfError",
  "softTimeout",
  "timeout",
  "version",
  "memory",
  "store",
  "storeTimeout",
  "onEvent",
] as const;

/** @internal */
type AsForCache = typeof AS_FOR_CACHE[number];

/** Options for {@linkcode cacheResponses}. Those that `cache` also takes mean the same here. */
export interface CacheResponsesOptions<Rest extends unknown[] = []>
  extends Pick<CacheOptions<[], unknown>, AsForCache> {
  /** Tells this cache's entries from all others in the namespace. */
  name: string;
  /** The longest that a response is fresh. Its own Cache-Control or Expires can shorten that. Required, unless the service has a default. */
  ttl?: Duration;
  /**
   * Takes the place of host, path and query, and lets requests with credentials be cached, so it
   * must cover all that the response depends on. `undefined` or `null` bypasses the cache.
   */
  key?: (request: Request, ...rest: Rest) => unknown;
  /** For `cache.invalidateTags` and `cache.expireTags`. */
  tags?: readonly string[] | ((request: Request, ...rest: Rest) => readonly string[]);
  /**
   * Cookies that neither bypass the cache nor reach the handler that fills it, such as
   * `["_ga", "_ga_*"]`. A `*` at the end of a name stands for anything.
   */
  ignoreCookies?: readonly string[];
  /** Query parameters that are no part of the key and do not reach that handler, such as `["utm_*"]`. */
  ignoreQuery?: readonly string[];
  /** Error statuses that are stored like a 200, such as `[404, 410]`. Each is from 400 to 499. */
  statuses?: readonly number[];
  /** Whether a request's Cache-Control, or a write to its URL, may change the cache. Default `true`. */
  obeyRequests?: boolean;
  /** Sent when the handler sets none. Default: what `ttl`, `stale` and `staleIfError` say. */
  cacheControl?: string;
  /** The name of the header that says HIT, MISS, STALE or BYPASS. Default `"X-Cache"`. */
  header?: string | false;
  /** A larger body passes through. Default 1 MiB. */
  maxBodyBytes?: number;
  /** A body that takes longer to arrive passes through. Default `"500ms"`. */
  bodyTimeout?: Duration;
}

export interface ResponseSettings extends BodyLimits, Ignored {
  readonly name: string;
  readonly ttlMs: number;
  readonly key: ((request: Request, ...rest: unknown[]) => unknown) | undefined;
  readonly statuses: readonly number[];
  readonly obeyRequests: boolean;
  readonly cacheControl: string | undefined;
  readonly header: string | false;
  /** For the engine to check. */
  readonly cache: Partial<CacheOptions<unknown[], unknown>>;
}

const OWN = [
  "key",
  "ignoreCookies",
  "ignoreQuery",
  "statuses",
  "obeyRequests",
  "cacheControl",
  "header",
  "maxBodyBytes",
  "bodyTimeout",
];

export function parseResponseOptions(
  caller: string,
  options: CacheResponsesOptions<unknown[]>,
  defaultTtl?: Duration,
): ResponseSettings {
  checkOptions(caller, options, ["name", "ttl", "tags", ...OWN, ...AS_FOR_CACHE]);
  const {
    ttl = defaultTtl,
    key,
    ignoreCookies = [],
    ignoreQuery = [],
    statuses = [],
    obeyRequests = true,
    cacheControl,
    header = "X-Cache",
    maxBodyBytes = 1024 * 1024,
    bodyTimeout = "500ms",
    ...cache
  } = options;
  if (!Array.isArray(statuses as unknown)) {
    refuse("statuses", statuses, "an array such as [404, 410]");
  }
  checkOptional("key", key, "function");
  checkOptional("obeyRequests", obeyRequests, "boolean");
  if (header !== false && !isFieldName(header)) {
    refuse("header", header, "a header's name, or false");
  }
  if (
    cacheControl !== undefined && (typeof cacheControl !== "string" || /[^ -~]/.test(cacheControl))
  ) {
    refuse("cacheControl", cacheControl, 'a header value such as "no-cache"');
  }
  return {
    name: checkName("name", options.name),
    ttlMs: parseDuration("ttl", ttl),
    key,
    ignoreCookies: checkNames("ignoreCookies", ignoreCookies),
    ignoreQuery: checkNames("ignoreQuery", ignoreQuery),
    statuses: statuses.map((status) => checkInteger("one of statuses", status, 400, 499)),
    obeyRequests,
    cacheControl,
    header,
    maxBodyBytes: checkInteger("maxBodyBytes", maxBodyBytes, 0),
    bodyTimeoutMs: parseDuration("bodyTimeout", bodyTimeout),
    cache: cache as ResponseSettings["cache"],
  };
}

function checkNames(option: string, names: readonly string[]): readonly string[] {
  const isName = (name: unknown): boolean =>
    typeof name === "string" && /^([^*]+\*?|\*)$/.test(name);
  if (Array.isArray(names) && names.every(isName)) return [...names];
  refuse(option, names, 'an array of names, each of which may end in "*"');
}
