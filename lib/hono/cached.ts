import type { Context } from "hono";
import { freshContext, type HonoContext } from "../http/hono_context.ts";
import type { CacheResponsesOptions } from "../http/responses/options.ts";
import { createResponder } from "../http/responses/responder.ts";
import type { Service } from "../service/service.ts";
import { checkIsRouted, isUnanswered, runRemaining } from "./remaining_handlers.ts";
import type { DefaultEnv, HonoArguments, HonoEnv, HonoMiddleware } from "./env.ts";
import { send } from "./send.ts";

/**
 * Middleware that caches what the handlers after it answer. What comes before it runs for every
 * visitor, and the headers that it sets are never stored. The options are those of `cacheResponses`,
 * and their callbacks get Hono's context after the request.
 */
export function cached<E extends HonoEnv = DefaultEnv, Path extends string = string>(
  service: Service,
  options: CacheResponsesOptions<HonoArguments<E, Path>>,
): HonoMiddleware<E, Path> {
  const respond = createResponder("cached()", service, options as CacheResponsesOptions<unknown[]>);

  return async function middleware(c: Context, next): Promise<Response> {
    checkIsRouted(c, middleware);
    let failed: Context | undefined;
    const response = await respond(c.req.raw, [c], {
      pass: async () => (await next(), c.res),
      // Not `next()`: a refresh runs after `c` has its answer, and Hono would drop the new one.
      async fill(request, keepPrivate) {
        const fresh = freshContext(
          c as unknown as HonoContext,
          request,
          keepPrivate,
        ) as unknown as Context;
        await runRemaining(fresh);
        if (!isUnanswered(fresh)) return fresh.res;
        failed = fresh;
        if (fresh.res.status >= 500) throw fresh.error;
        keepPrivate();
        return fresh.res;
      },
    }).catch((error) => failed ? failed.res : Promise.reject(error));
    if (!failed || response.status !== failed.res.status) return send(c, response);

    // No stale response stood in, so the error goes on to the app's `onError`.
    for (const [name, value] of failed.res.headers) {
      c.header(name, value, { append: name === "set-cookie" || name === "vary" });
    }
    throw failed.error;
  };
}
