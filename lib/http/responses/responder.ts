import { LastgoodError } from "../../base/errors.ts";
import { once } from "../../base/wait.ts";
import { internalsOf } from "../../service/internals.ts";
import type { Service } from "../../service/service.ts";
import { respond } from "../conditional.ts";
import { isRead, text, withHeaders } from "../handler.ts";
import { gatheredHeader, isHonoContext, isTooOld } from "../hono_context.ts";
import type { BunRequest } from "../request_copy.ts";
import { type Fill, HandlerCall } from "./handler_call.ts";
import { withoutIgnored } from "./ignored.ts";
import { type CacheResponsesOptions, parseResponseOptions } from "./options.ts";
import { requestDirectives } from "./policy.ts";
import { ResponseCache, type StoredAnswer } from "./response_cache.ts";
import type { StoredResponse } from "./stored_response.ts";

/** The two ways to what is behind the cache, for one request. */
export interface Origin {
  /** With the request as it came, for a response that goes to this visitor alone. */
  pass(): Promise<Response>;
  fill: Fill;
}

/** Answers a request from the cache or from its origin. `rest` is for the options' callbacks. */
export type Responder = (request: Request, rest: unknown[], origin: Origin) => Promise<Response>;

/** Requests that ask for something other than the whole current response. */
const SPECIAL = ["range", "if-match", "if-unmodified-since", "upgrade"];
const CREDENTIALS = ["authorization", "cookie"];
const SAFE_METHODS = ["GET", "HEAD", "OPTIONS", "TRACE"];
const YEAR_S = 365 * 86_400;
const seconds = (ms: number): number => Math.floor(Math.min(ms / 1000, YEAR_S));

export function createResponder(
  caller: string,
  service: Service,
  options: CacheResponsesOptions<unknown[]>,
): Responder {
  const internals = internalsOf(service);
  const settings = parseResponseOptions(caller, options, internals.cacheDefaults.ttl);
  const cache = new ResponseCache(internals, settings);
  const warnOfOldHono = once(() => {
    const error = new LastgoodError(
      "UNSUPPORTED",
      `${caller} needs Hono 4.8 or later, and caches nothing with this one`,
    );
    internals.reporter.emit({ type: "cache:warning", name: settings.name, error });
  });

  function label(headers: Headers, word: string, status?: string): void {
    if (settings.header) headers.set(settings.header, word);
    if (status) headers.append("cache-status", `lastgood; ${status}`);
  }

  /** A response that we made up ourselves has no `reason`, and by RFC 9211 no Cache-Status. */
  function bypass(response: Response, reason?: string): Response {
    return withHeaders(response, (headers) => label(headers, "BYPASS", reason && `fwd=${reason}`));
  }

  function cacheControlOf({ freshMs }: StoredResponse): string {
    const { staleMs, staleIfErrorMs } = cache.engine.settings;
    return settings.cacheControl ?? [
      // Proxies do not know the custom key, and would mix up users' responses.
      settings.key && "private",
      `max-age=${seconds(freshMs)}`,
      staleMs && `stale-while-revalidate=${seconds(staleMs)}`,
      staleIfErrorMs && `stale-if-error=${seconds(staleIfErrorMs)}`,
    ].filter(Boolean).join(", ");
  }

  function replay(
    request: Request,
    { stored, stale, forward, personalHeaders = [] }: StoredAnswer,
  ): Response {
    const headers = new Headers(stored.headers);
    const ageMs = cache.ageOf(stored);
    headers.set("age", String(Math.floor(ageMs / 1000)));
    if (!headers.has("cache-control")) headers.set("cache-control", cacheControlOf(stored));
    const response = respond(request, stored.body, { ...stored, headers });
    const ttl = `ttl=${seconds(Math.min(stored.freshMs - ageMs, stale ? -1 : Infinity))}`;
    const status = !forward ? "hit" : stale ? `fwd=${forward}` : `fwd=${forward}; stored`;
    label(response.headers, stale ? "STALE" : forward ? "MISS" : "HIT", `${status}; ${ttl}`);
    for (const [name, value] of personalHeaders) response.headers.set(name, value);
    return response;
  }

  return async (given, rest, { pass, fill }) => {
    const context = rest.find(isHonoContext);
    if (context && isTooOld(context)) return (warnOfOldHono(), bypass(await pass(), "bypass"));
    const request = withoutIgnored(given, settings);
    const { method, headers, url } = request;
    // A key may make several queries one entry, so with a key a write invalidates them all.
    const resource = url.replace(/^\w+:/, "").replace(settings.key ? /[?#].*/s : /#.*/s, "");
    if (!isRead(request)) {
      const response = await pass();
      const wrote = !SAFE_METHODS.includes(method) && response.status < 400;
      if (wrote && settings.obeyRequests) await cache.invalidate(resource);
      return bypass(response, "method");
    }

    const directives = settings.obeyRequests ? requestDirectives(headers) : new Map();
    const has = (name: string): boolean => headers.has(name);
    const key = settings.key
      ? await settings.key(request, ...rest)
      : CREDENTIALS.some(has)
      ? undefined
      : url;
    if (
      key === undefined || key === null || directives.has("no-store") || SPECIAL.some(has) ||
      !cache.engine.enabled
    ) {
      return bypass(await pass(), "bypass");
    }

    const answer = await cache.find({
      key,
      resource,
      directives,
      args: [request, ...rest],
      handlerCall() {
        // What middleware varies on, such as a language, may reach the handler in a variable.
        const vary = gatheredHeader(context, "vary");
        return new HandlerCall(
          request,
          vary ? varying(fill, vary) : fill,
          settings,
          internals.backend.now,
        );
      },
    });
    if (answer.stored) return replay(request, answer);
    if (directives.has("only-if-cached")) return bypass(text(504, "Not cached"));
    // With no response, this request waited for one that was not for sharing.
    if (!answer.response) return bypass(await pass(), answer.forward);
    return bypass(withCookiesOf(request, given, answer.response), answer.forward);
  };
}

function varying(fill: Fill, vary: string): Fill {
  return async (...args) =>
    withHeaders(await fill(...args), (headers) => headers.append("vary", vary));
}

/** Bun sends what a handler has set in `request.cookies`, but only for the request that it made. */
function withCookiesOf(
  { cookies }: BunRequest,
  original: BunRequest,
  response: Response,
): Response {
  if (!cookies || cookies === original.cookies) return response;
  return withHeaders(response, (headers) => {
    for (const cookie of cookies.toSetCookieHeaders()) headers.append("set-cookie", cookie);
  });
}
