// How lastgood makes HTTP requests, for sources and stores alike.
import { Buffer, isUtf8 } from "node:buffer";
import { unescape } from "node:querystring";
import { setTimeout as sleep } from "node:timers/promises";
import { readAll } from "./streams.ts";
import { backoff, ignore } from "./wait.ts";

/** Above the largest `maxValueBytes`, with room for headers. */
const MAX_BODY_BYTES = 512 * 1024 * 1024;
const DEADLINE_MS = 120_000;
const PASSING = [429, 500, 502, 503, 504];
const TRIES = 4;
const REDIRECTS = [301, 302, 303, 307, 308];
const MAX_REDIRECTS = 10;

/**
 * A request with its whole answer read, so that no connection is left half used. It is sent again,
 * a few times, while the answer is a passing failure or a status in `alsoRetry`.
 */
export async function exchange(
  send: (signal: AbortSignal) => Promise<Response>,
  given: AbortSignal | undefined,
  { alsoRetry = [] as readonly number[], deadlineMs = DEADLINE_MS } = {},
): Promise<{ status: number; headers: Headers; body: Uint8Array }> {
  given?.throwIfAborted();
  // Not AbortSignal.timeout inside AbortSignal.any: Node 20 collects that signal, and it never fires.
  const controller = new AbortController();
  const { signal } = controller;
  const forward = (): void => controller.abort(given!.reason);
  const timer = setTimeout(
    () => controller.abort(new DOMException("The request timed out", "TimeoutError")),
    deadlineMs,
  );
  given?.addEventListener("abort", forward);
  try {
    for (let tries = 1;; tries++) {
      const { status, headers, body: stream } = await send(signal);
      const body = stream ? await readAll(stream, MAX_BODY_BYTES) : new Uint8Array();
      const mayPass = PASSING.includes(status) || alsoRetry.includes(status);
      if (!mayPass || tries === TRIES) return { status, headers, body };
      await sleep(backoff(tries, 40, 1000), undefined, { signal });
    }
  } finally {
    clearTimeout(timer);
    given?.removeEventListener("abort", forward);
  }
}

/**
 * Follows redirects by hand, since `fetch` would send a header such as X-Api-Key on to another
 * origin. `send` makes one request with `redirect: "manual"`, and may add to its copy of the headers.
 */
export async function follow(
  first: URL,
  given: Headers,
  send: (url: URL, headers: Headers) => Promise<Response>,
): Promise<{ url: URL; response: Response }> {
  let [url, headers] = [new URL(first), new Headers(given)];
  takeCredentials(url, headers);
  for (let hops = 0; hops <= MAX_REDIRECTS; hops++) {
    const response = await send(url, new Headers(headers));
    const location = response.headers.get("location");
    if (!REDIRECTS.includes(response.status) || location === null) return { url, response };
    response.body?.cancel().catch(ignore);
    const next = resolve(location, url);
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

/** A header arrives as one character for each byte, but servers write a Location in UTF-8. */
function resolve(location: string, base: URL): URL | undefined {
  const bytes = Buffer.from(location, "latin1");
  const text = bytes.toString("latin1") === location && isUtf8(bytes) ? bytes.toString() : location;
  return URL.canParse(text, base.href) ? new URL(text, base) : undefined;
}

/** No error shows the URL, which may hold a password. */
export function parseHttpUrl(option: string, given: string | URL): URL {
  const text = String(given).trim();
  if (/^https?:\/\/[^/]/i.test(text) && URL.canParse(text)) return new URL(text);
  throw new TypeError(
    `Cannot use what was given as ${option}: expected an http:// or https:// URL`,
  );
}

/** Moves a user name and password from the URL, where `fetch` refuses them, to an Authorization header. */
function takeCredentials(url: URL, headers: Headers): void {
  if (!url.username && !url.password) return;
  const credentials = Buffer.from(unescape(`${url.username}:${url.password}`));
  headers.set("authorization", `Basic ${credentials.toString("base64")}`);
  url.username = url.password = "";
}
