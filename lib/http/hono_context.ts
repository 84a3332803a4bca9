// Hono's context, known by its shape, so that lastgood/http does not import Hono.
//
// A context gathers the headers that middleware sets for one visitor. `c.json()` copies them into
// its response, so a cache must not store that; a response made any other way lacks them.
import { canCopy, withHeaders } from "./handler.ts";

interface HonoRequest {
  readonly raw: Request;
  readonly path: string;
  routeIndex: number;
  valid(target: string): unknown;
}

/** What we use of Hono's context. */
export interface HonoContext {
  readonly req: HonoRequest;
  readonly env: unknown;
  /** Since Hono 5. */
  readonly errorHandler?: unknown;
  readonly var: Record<string, unknown>;
  readonly finalized: boolean;
  readonly res: Response;
  set(name: string, value: unknown): void;
  html(text: string): Response;
  newResponse(body: unknown, ...rest: unknown[]): Response;
  notFound(): unknown;
  getLayout?(): unknown;
  setLayout?(layout: unknown): void;
  render(...args: unknown[]): Response | Promise<Response>;
  setRenderer(render: (...args: unknown[]) => unknown): void;
}

export function isHonoContext(argument: unknown): argument is HonoContext {
  const context = argument as HonoContext | undefined;
  return typeof context?.setRenderer === "function" && !!context.req?.raw;
}

/**
 * A context for `request` with the route, variables and renderer of `old`, and none of its headers.
 * It calls `keepPrivate` if the response that is being made must not be stored. Without a `request`,
 * it has the very `req` of `old`.
 */
export function freshContext(
  old: HonoContext,
  request: Request | undefined,
  keepPrivate: () => void,
): HonoContext {
  const Class = old.constructor as new (request: Request, options: object) => HonoContext;
  const fresh: HonoContext = new Class(request ?? old.req.raw, {
    env: old.env,
    path: old.req.path,
    matchResult: matchResultOf(old.req),
    errorHandler: old.errorHandler,
    notFoundHandler: () => notFoundOf(old, fresh, keepPrivate),
  });
  Object.defineProperty(fresh, "executionCtx", { get: () => Reflect.get(old, "executionCtx") });
  const { req, newResponse } = fresh;
  req.routeIndex = old.req.routeIndex;
  const valid = req.valid.bind(req);
  req.valid = (target) => valid(target) ?? old.req.valid(target);
  if (!request) Object.defineProperty(fresh, "req", { value: old.req });
  copyVariables(old, fresh);
  fresh.setLayout?.(old.getLayout?.());
  fresh.setRenderer(async (...args) => {
    // A layout that was set up before the cache writes to the old context.
    const privacy = (): string =>
      ["set-cookie", "cache-control"].map((name) => gatheredHeader(old, name)).join();
    const before = privacy();
    const html = await (await old.render(...args)).text();
    if (privacy() !== before) keepPrivate();
    return fresh.html(html);
  });
  // The streaming helpers call this with a body alone. They catch an error, and end the body as if
  // it were whole.
  const value: HonoContext["newResponse"] = (body, ...rest) => {
    if (body instanceof ReadableStream && rest.length === 0) keepPrivate();
    return newResponse(body, ...rest);
  };
  Object.defineProperty(fresh, "newResponse", { value });
  return fresh;
}

function copyVariables(from: HonoContext, to: HonoContext): void {
  for (const [name, value] of Object.entries(from.var)) to.set(name, value);
}

/** Not through `c.res`, the mere reading of which makes Hono copy the final response. */
function gatheredHeaders(context: HonoContext): Headers {
  return new Headers(context.newResponse(null, 200).headers);
}

export function gatheredHeader(context: HonoContext | undefined, name: string): string | undefined {
  return (context && gatheredHeaders(context).get(name)) ?? undefined;
}

/** What Hono's router gives: the routes with their parameters, and the text that those refer to. */
type MatchResult = [
  matches: [route: [handler: unknown, unknown], params: unknown][],
  stash?: unknown,
];

/**
 * What the router found. Since 4.8, Hono keeps that under a symbol, for `hono/route`. Importing that
 * helper would tie us to one copy of Hono. An older Hono has no such symbol, and gives nothing here.
 */
function matchResultOf(req: object): MatchResult | undefined {
  return Object.getOwnPropertySymbols(Object.getPrototypeOf(req)).map((symbol) =>
    Reflect.get(req, symbol)
  )
    .find((found) => Array.isArray(found?.[0]));
}

/** The handlers of the routes that match, in their order. */
export function handlersOf({ req }: { req: object }): unknown[] {
  return matchResultOf(req)![0].map(([[handler]]) => handler);
}

/** Before 4.8, a context loses or mixes up the headers that say whether a response is private. */
export function isTooOld(context: { req: object }): boolean {
  return !matchResultOf(context.req);
}

/**
 * The app's own handler can be reached only through the old context. That one has the visitor's whole
 * request and headers, and lacks the variables that the route's handler has set on the fresh one.
 */
async function notFoundOf(
  old: HonoContext,
  fresh: HonoContext,
  keepPrivate: () => void,
): Promise<Response> {
  const visitors = gatheredHeaders(old);
  copyVariables(fresh, old);
  const response = withHandlersHeaders(await old.notFound() as Response, old);
  const seenBy = ({ req: { raw } }: HonoContext): string =>
    `${raw.url} ${raw.headers.get("cookie")}`;
  if (
    // A page that stands in for every path would fill the cache with URLs that do not exist.
    response.status < 400 || old.finalized || seenBy(old) !== seenBy(fresh) ||
    RESTRICTS.test(response.headers.get("cache-control") ?? "")
  ) keepPrivate();
  return withHeaders(response, (headers) => {
    for (const name of new Set(visitors.keys())) {
      if (name !== "content-type" && headers.get(name) === visitors.get(name)) headers.delete(name);
    }
  });
}

/**
 * A handler's response, with the headers that the handler has set on its context. Hono adds those to
 * a plain `Response` only if `c.res` has been read, and they may say that the response is private.
 */
export function withHandlersHeaders(response: Response, context: HonoContext): Response {
  return withHeaders(response, (headers) => {
    const cookies = headers.getSetCookie();
    for (const [name, value] of gatheredHeaders(context)) {
      if (name === "set-cookie") {
        if (!cookies.includes(value)) headers.append(name, value);
      } else if (!headers.has(name) || name === "vary" || RESTRICTS.test(value)) {
        headers.set(name, merge(name, value, headers.get(name)));
      }
    }
  });
}

const RESTRICTS = /\b(private|no-store|no-cache)\b/i;

/** The response, with the headers that middleware has set on a context among `rest`. */
export function withGatheredHeaders(response: Response, rest: readonly unknown[]): Response {
  const context = rest.find(isHonoContext);
  if (!context || context.finalized || !canCopy(response)) return response;
  const gathered = context.res.headers;
  return withHeaders(response, (headers) => {
    const cookies = new Set([...gathered.getSetCookie(), ...headers.getSetCookie()]);
    const control = headers.get("cache-control") ?? "";
    const addsCookie = cookies.size > headers.getSetCookie().length && headers.has("cache-status");
    if (
      addsCookie && !gathered.has("cache-control") && /max-?age/i.test(control) &&
      !RESTRICTS.test(control)
    ) {
      // Or a CDN might hand this visitor's cookie to the next.
      headers.set("cache-control", union("private", control.replace(/\bpublic\b/i, "")));
    }
    for (const [name, value] of [...gathered]) {
      if (name === "set-cookie") continue;
      const merged = merge(name, value, headers.get(name));
      // Hono will lay the gathered headers over ours, so both must be right.
      for (const each of [headers, gathered]) each.set(name, merged);
    }
    for (const each of [headers, gathered]) {
      each.delete("set-cookie");
      for (const cookie of cookies) each.append("set-cookie", cookie);
    }
  });
}

function merge(name: string, gathered: string, own: string | null): string {
  if (own === null) return gathered;
  if (name === "vary") return union(gathered, own);
  if (name !== "cache-control") return own;
  // Neither may loosen what the other has said.
  if (!RESTRICTS.test(own)) return gathered;
  return RESTRICTS.test(gathered) ? union(gathered, own) : own;
}

function union(...lists: string[]): string {
  return [...new Set(lists.join().split(",").map((each) => each.trim()).filter(Boolean))].join(
    ", ",
  );
}
