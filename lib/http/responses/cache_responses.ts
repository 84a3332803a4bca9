import { checkFunction } from "../../base/check.ts";
import type { Service } from "../../service/service.ts";
import { type AsyncHandler, checkResponse, type Handler } from "../handler.ts";
import {
  freshContext,
  isHonoContext,
  withGatheredHeaders,
  withHandlersHeaders,
} from "../hono_context.ts";
import type { CacheResponsesOptions } from "./options.ts";
import { createResponder } from "./responder.ts";

/**
 * Puts a shared HTTP cache in front of a handler. A cold URL calls it once across the fleet. It sees
 * only the `Response` that the handler returns. For Hono's middleware, use `lastgood/hono`.
 */
export function cacheResponses<Rest extends unknown[] = []>(
  service: Service,
  handler: Handler<Rest>,
  options: CacheResponsesOptions<Rest>,
): AsyncHandler<Rest> {
  checkFunction("a handler", handler);
  const call = handler as Handler<unknown[]>;
  const respond = createResponder(
    "cacheResponses()",
    service,
    options as CacheResponsesOptions<unknown[]>,
  );

  // Otherwise `c.req` stays the visitor's, with whatever middleware has added to it.
  const ignores = !!(options.ignoreCookies ?? options.ignoreQuery);

  return async (request, ...rest) => {
    const response = await respond(request, rest, {
      async pass() {
        const result = await call(request, ...rest);
        // On Bun, a handler that has upgraded to a WebSocket returns nothing.
        return result === undefined && request.headers.has("upgrade")
          ? result
          : checkResponse(result);
      },
      async fill(copy, keepPrivate) {
        const args = rest.map((each) =>
          isHonoContext(each) ? freshContext(each, ignores ? copy : undefined, keepPrivate) : each
        );
        const result = checkResponse(await call(copy, ...args));
        const fresh = args.find(isHonoContext);
        if (!fresh) return result;
        // `next()` fills the visitor's context, and leaves the handler's with an empty 200.
        const ranNext = rest.find(isHonoContext)!.finalized && !fresh.finalized &&
          rest.some((each) => typeof each === "function");
        if (ranNext && result.status === 200 && !result.body) {
          throw new TypeError(
            'Cannot use cacheResponses() around Hono\'s next(): use cached() from "lastgood/hono"',
          );
        }
        return withHandlersHeaders(result, fresh);
      },
    });
    return withGatheredHeaders(response, rest);
  };
}
