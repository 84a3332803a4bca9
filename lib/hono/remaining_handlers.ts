// Hono's `next()` is bound to one context, so running the rest of a route on another is left to us.
import type { Context, Next } from "hono";
import { checkResponse } from "../http/handler.ts";
import {
  handlersOf,
  type HonoContext,
  isTooOld,
  withHandlersHeaders,
} from "../http/hono_context.ts";

/** Inside `every()` or a function of the user's, what follows is not in the list of routes. */
export function checkIsRouted(c: Context, middleware: unknown): void {
  // The cache then passes every request on.
  if (isTooOld(c)) return;
  let handler = handlersOf(c)[c.req.routeIndex];
  // `app.route()` wraps the handlers of an app that has its own `onError`.
  while (handler && handler !== middleware) handler = Reflect.get(handler, "__COMPOSED_HANDLER");
  if (handler) return;
  throw new TypeError(
    "Cannot call cached() from inside other middleware: give it to app.use() or app.get() itself. " +
      "To skip the cache for some requests, return undefined from its `key`",
  );
}

/**
 * Runs what follows the current handler of `c`, as Hono would. The app's `onError` is out of reach,
 * so an error becomes `c.error` and a response with its status and no body.
 */
export async function runRemaining(c: Context): Promise<void> {
  const routes = handlersOf(c) as ((c: Context, next: Next) => Promise<Response>)[];

  function answer(response: Response): void {
    c.res = withHandlersHeaders(response, c as unknown as HonoContext);
  }

  async function run(index: number): Promise<void> {
    try {
      if (index === routes.length) return void (c.finalized || answer(await c.notFound()));
      c.req.routeIndex = index;
      const result = await routes[index](c, () => run(index + 1));
      if (!c.finalized) answer(checkResponse(result));
    } catch (error) {
      if (!(error instanceof Error)) throw error;
      c.error = error;
      c.res = new Response(null, { status: statusOf(error) });
    }
  }

  await run(c.req.routeIndex + 1);
}

/** Whether a handler threw, and no middleware made a response of the error. */
export function isUnanswered({ error, res }: Context): boolean {
  return !!error && res.status === statusOf(error) && res.body === null;
}

/** An HTTPException has a status of its own. One below 300 is still a failure. */
function statusOf(error: Error): number {
  const { status, getResponse } = error as { status?: number; getResponse?: unknown };
  return typeof getResponse === "function" && status! >= 300 && status! < 500 ? status! : 500;
}
