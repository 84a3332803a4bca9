import { type ErrorCode, hasCode, LastgoodError, messageOf } from "../base/errors.ts";
import { takeCredentials } from "../base/fetching.ts";
import { parseHttpDate } from "../base/http_date.ts";
import { readAll } from "../base/streams.ts";
import { show } from "../base/text.ts";
import { ignore } from "../base/wait.ts";
import { decodeBody } from "./body_text.ts";
import { withHold } from "../bg/write/loader/hints.ts";

/** @internal */
export type GivenHeaders = Record<string, string> | Headers;

interface Download {
  readonly headers: GivenHeaders;
  /** Unlike `headers`, these are no secret, and follow every redirect. */
  readonly conditions: Record<string, string>;
  readonly maxBytes: number;
  readonly signal: AbortSignal;
}

const REDIRECTS = [301, 302, 303, 307, 308];
const MAX_REDIRECTS = 10;

/**
 * Resolves to a response whose body has fully arrived, or to nothing if it is not modified.
 * No error shows the URL's password or query, a header or the body.
 */
export async function download(url: URL, request: Download): Promise<Response | undefined> {
  const fail = (reason: string, code: ErrorCode = "LOAD_FAILED"): LastgoodError =>
    new LastgoodError(code, `Cannot load ${url.origin}${url.pathname}: ${reason}`);
  const failed = (what: string) => (error: unknown): never => {
    request.signal.throwIfAborted();
    if (hasCode(error, "TOO_LARGE")) {
      throw fail(`the body is past maxValueBytes (${request.maxBytes} bytes)`, "TOO_LARGE");
    }
    // The runtime's own message quotes the whole URL, so it is not kept as the cause either.
    throw fail(what + messageOf(error).replace(/\w+:\/\/\S*/g, "the URL"));
  };

  const response = await follow(url, request).catch(failed(""));
  const { status, headers, body } = response;
  if (!response.ok) {
    body?.cancel().catch(ignore);
    if (status === 304 && Object.keys(request.conditions).length > 0) return undefined;
    const unasked = status === 304 ? ", though nothing is held that it could refer to" : "";
    throw withHold(fail(`the server answered ${status}${unasked}`), retryAfterMs(headers));
  }
  const bytes = body
    ? await readAll(body, request.maxBytes).catch(failed("the body was cut short: "))
    : new Uint8Array();
  if (bytes.length === 0) throw fail(`the server answered ${status} with an empty body`);

  const type = headers.get("content-type");
  const text = (): Promise<string> =>
    Promise.resolve().then(() => decodeBody(bytes, type)).catch((error) =>
      Promise.reject(fail(error.message))
    );
  const json = async (): Promise<unknown> => {
    const source = await text();
    try {
      return JSON.parse(source);
    } catch {
      const kind = type
        ? `its content type is ${show(type.split(";")[0])}`
        : "it has no content type";
      throw fail(`the body is not JSON, or is cut short; ${kind}`);
    }
  };
  // A Response's own methods know only UTF-8, and their errors quote the body.
  return Object.defineProperties(
    new Response(bytes as Uint8Array<ArrayBuffer>, { status, headers }),
    {
      text: { value: text },
      json: { value: json },
      url: { value: response.url },
    },
  );
}

/** By hand, since `fetch` would send a header such as X-Api-Key on to another origin. */
async function follow(
  first: URL,
  { headers: given, conditions, signal }: Download,
): Promise<Response> {
  let url = new URL(first);
  let headers = toHeaders(given);
  takeCredentials(url, headers);
  for (let hops = 0; hops <= MAX_REDIRECTS; hops++) {
    for (const [name, value] of Object.entries(conditions)) headers.set(name, value);
    const response = await fetch(url, { headers, signal, redirect: "manual" });
    const location = response.headers.get("location");
    if (!REDIRECTS.includes(response.status) || location === null) return response;
    response.body?.cancel().catch(ignore);
    const next = URL.canParse(location, url.href) ? new URL(location, url) : undefined;
    if (next?.protocol !== url.protocol && next?.protocol !== "https:") {
      throw new Error(
        `the server redirects to an address that is not ${url.protocol.slice(0, -1)}`,
      );
    }
    if (next.origin !== url.origin) {
      headers = new Headers(
        [...headers].filter(([name]) => /^(accept(-.*)?|user-agent)$/.test(name)),
      );
    }
    next.username = next.password = "";
    url = next;
  }
  throw new Error(`the server redirects more than ${MAX_REDIRECTS} times`);
}

function toHeaders(given: GivenHeaders): Headers {
  const headers = new Headers();
  for (const [name, value] of Symbol.iterator in given ? given as Headers : Object.entries(given)) {
    if (value === undefined) {
      throw new Error(`the header ${show(name)} is undefined. Is a variable unset?`);
    }
    try {
      headers.append(name, value);
    } catch {
      throw new Error("a header has a character that HTTP does not allow");
    }
  }
  return headers;
}

function retryAfterMs(headers: Headers): number {
  const text = headers.get("retry-after") ?? "";
  if (/^\d+$/.test(text)) return Number(text) * 1000;
  // A date is by the server's clock, which may differ from ours.
  return (parseHttpDate(text) ?? 0) - (parseHttpDate(headers.get("date")) ?? Date.now());
}
