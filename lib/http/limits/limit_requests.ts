import { createHash } from "node:crypto";
import {
  checkFunction,
  checkInteger,
  checkOptional,
  checkOptions,
  hasMethods,
  refuse,
} from "../../base/check.ts";
import { disabledTakes, type RateLimiter, type RateLimitResult } from "../../limit/limiter.ts";
import { encodeName } from "../../base/name.ts";
import { clientAddress } from "./client_address.ts";
import { type AsyncHandler, checkResponse, type Handler, text, withHeaders } from "../handler.ts";
import { withGatheredHeaders } from "../hono_context.ts";

/** Options for {@linkcode limitRequests}. */
export interface LimitRequestsOptions<Rest extends unknown[] = []> {
  /** Whose count a request goes on. Default: `clientAddress()`. */
  key?: (request: Request, ...rest: Rest) => string | Promise<string>;
  /** How much of the limit a request uses. Default 1. */
  cost?: number | ((request: Request, ...rest: Rest) => number);
  /** A request for which this says yes is neither counted nor refused, and gets no RateLimit headers. */
  skip?: (request: Request, ...rest: Rest) => boolean | PromiseLike<boolean>;
  /** Your own answer to a refused request. It gets the RateLimit headers, and Retry-After if it has none. */
  onLimit?: (
    result: RateLimitResult,
    request: Request,
    ...rest: Rest
  ) => Response | Promise<Response>;
}

const seconds = (ms: number): string => String(Math.ceil(ms / 1000));

/** Answers 429 with Retry-After past the limit, and adds RateLimit headers to every response. */
export function limitRequests<Rest extends unknown[] = []>(
  limiter: RateLimiter,
  handler: Handler<Rest>,
  options: LimitRequestsOptions<Rest> = {},
): AsyncHandler<Rest> {
  const guard = createGuard("limitRequests()", limiter, options);
  checkFunction("a handler", handler);
  return async (request, ...given) => {
    const rest = given as unknown as Rest;
    const response = await guard(request, rest, async () => {
      const result = await handler(request, ...rest);
      // Nothing is an answer too: to an upgrade on Bun, or from a hook that lets the request go on.
      return result && checkResponse(result);
    });
    return withGatheredHeaders(response, rest);
  };
}

/** Returns a function that counts a request, and calls `pass` if it is within the limit. */
export function createGuard<Rest extends unknown[]>(
  caller: string,
  limiter: RateLimiter,
  options: LimitRequestsOptions<Rest>,
): (request: Request, rest: Rest, pass: () => Promise<Response>) => Promise<Response> {
  if (!hasMethods(limiter, "take")) refuse("a limiter", limiter, "the result of rateLimit()");
  checkOptions(caller, options, ["key", "cost", "skip", "onLimit"]);
  const { key = clientAddress(), cost = 1, skip, onLimit } = options;
  checkOptional("skip", skip, "function");
  checkFunction("key", key);
  checkOptional("onLimit", onLimit, "function");
  if (typeof cost !== "function") checkInteger("cost", cost, 1);
  if (disabledTakes.has(limiter.take)) return (_request, _rest, pass) => pass();
  const { limit, windowMs } = limiter.quota;
  const policy = `"${encodeName(limiter.quota.name)}"`;

  return async (request, rest, pass) => {
    if (skip && await skip(request, ...rest)) return await pass();
    const result = await limiter.take(
      usable(await key(request, ...rest)),
      typeof cost === "function" ? cost(request, ...rest) : cost,
    );
    const { allowed, remaining, resetMs, retryAfterMs } = result;
    const response = allowed
      ? await pass()
      : onLimit
      ? checkResponse(await onLimit(result, request, ...rest), "onLimit")
      : text(429, "Too many requests");
    return withHeaders(response, (headers) => {
      if (!allowed && !headers.has("retry-after")) {
        headers.set("retry-after", seconds(retryAfterMs));
      }
      if (!allowed && !headers.has("cache-control")) headers.set("cache-control", "no-store");
      headers.append("ratelimit-policy", `${policy};q=${limit};w=${seconds(windowMs)}`);
      headers.append("ratelimit", `${policy};r=${remaining};t=${seconds(resetMs)}`);
      // The older fields have room for one limit, so of nested ones the tightest gets them.
      if (Number(headers.get("ratelimit-remaining") ?? Infinity) <= remaining) return;
      headers.set("ratelimit-limit", String(limit));
      headers.set("ratelimit-remaining", String(remaining));
      headers.set("ratelimit-reset", seconds(resetMs));
    });
  };
}

/** A key that a visitor chose may be empty or too long for a name. */
function usable(key: string): string {
  if (typeof key !== "string" || (key.length > 0 && key.length <= 256)) return key;
  return createHash("sha256").update(key).digest("hex");
}
