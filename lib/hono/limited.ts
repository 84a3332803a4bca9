import { createGuard, type LimitRequestsOptions } from "../http/limits/limit_requests.ts";
import type { RateLimiter } from "../limit/limiter.ts";
import type { DefaultEnv, HonoArguments, HonoEnv, HonoMiddleware } from "./env.ts";
import { send } from "./send.ts";

/**
 * Middleware that answers 429 past the limit, and adds RateLimit headers to every response. The
 * options are those of `limitRequests`, and their callbacks get Hono's context after the request.
 */
export function limited<E extends HonoEnv = DefaultEnv, Path extends string = string>(
  limiter: RateLimiter,
  options: LimitRequestsOptions<HonoArguments<E, Path>> = {},
): HonoMiddleware<E, Path> {
  const guard = createGuard("limited()", limiter, options);
  return async (c, next) => send(c, await guard(c.req.raw, [c], async () => (await next(), c.res)));
}
