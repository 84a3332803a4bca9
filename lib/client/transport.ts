import { checkOptional, refuse } from "../base/check.ts";
import { textOf } from "../base/bytes.ts";
import { Alarm, type Clock } from "../base/clock.ts";
import { closedError, LastgoodError, messageOf } from "../base/errors.ts";
import { abortable } from "../base/wait.ts";
import { CONTENT_HEADER, MAX_WAIT_MS, type News, PROTOCOL } from "../bg/feed_protocol.ts";
import { unsupported, unwrap } from "../codec/envelope.ts";

/** @internal */
type GivenHeaders = ConstructorParameters<typeof Headers>[0];

/**
 * How a client makes its requests.
 *
 * @internal
 */
export interface TransportOptions {
  /** Sent with every request. A function is asked each time, so a token can be renewed. */
  headers?: GivenHeaders | (() => GivenHeaders | PromiseLike<GivenHeaders>);
  /** Default: the global one. */
  fetch?: (url: string, init: RequestInit) => Response | PromiseLike<Response>;
}

export type Query = [name: string, value: string][];

/** A reply that brings no bytes for this long has failed. */
const SILENCE_MS = 10_000;
const TOO_SLOW = "it did not answer in time";
const MAX_NEWS_BYTES = 16 * 2 ** 20;
export const MAX_VALUE_BYTES = 2 ** 29;

/** Requests to one feed. Whatever comes back that is not the feed's whole answer is an error. */
export class Transport {
  /** The feed's URL without its query, which may hold a token. */
  readonly place: string;
  /** As the feed or a snapshot last gave it. */
  namespace: string | undefined;
  readonly #url: URL;
  readonly #options: TransportOptions;
  readonly #clock: Clock;
  readonly #running = new Set<AbortController>();
  /** The fleet's time at the last reply, and that of our two clocks. */
  #synced: { fleet: number; wall: number; monotonic: number } | undefined;
  #isClosed = false;

  constructor(url: string | URL, options: TransportOptions, clock: Clock) {
    this.#url = parseUrl(url);
    this.place = this.#url.origin + this.#url.pathname;
    checkOptional("fetch", options.fetch, "function");
    this.#options = options;
    this.#clock = clock;
  }

  /** The fleet's time. A monotonic clock stands still while a device sleeps, so the wall clock counts too. */
  readonly now = (): number => {
    if (!this.#synced) return this.#clock.now();
    const { fleet, wall, monotonic } = this.#synced;
    return Math.round(
      fleet + Math.max(this.#clock.now() - wall, this.#clock.monotonic() - monotonic),
    );
  };

  /** If the feed refuses every dataset, the error's cause is its status. */
  async news(query: Query, signal?: AbortSignal): Promise<News> {
    const waitMs = query.some(([name]) => name === "wait") ? MAX_WAIT_MS : 0;
    const { headers, bytes } = await this.#get(query, MAX_NEWS_BYTES, waitMs, signal);
    let news: News | undefined;
    try {
      news = JSON.parse(textOf(bytes));
    } catch {
      // Refused below.
    }
    if (Number(news?.lastgood) > PROTOCOL) {
      throw unsupported(`feed protocol ${Number(news!.lastgood)}`);
    }
    if (
      news?.lastgood !== PROTOCOL || !Array.isArray(news.datasets) || !Number.isFinite(news.now)
    ) {
      throw this.#notOurs();
    }
    const [wall, monotonic, before] = [this.#clock.now(), this.#clock.monotonic(), this.#synced];
    // A reply that a cache has kept must not turn the time back, which would make values seem younger.
    const mayBeOld = before && headers.get("cache-control")?.includes("public");
    const floor = mayBeOld ? before.fleet + monotonic - before.monotonic : 0;
    const fleet = Math.max(floor, news.now + 1000 * (Number(headers.get("age")) || 0));
    this.#synced = { fleet, wall, monotonic };
    this.namespace = news.namespace;
    return news;
  }

  /** A value or a part, or nothing if the feed no longer serves it. */
  async content(id: string, kind: "value" | "part", name: string): Promise<Uint8Array | undefined> {
    const query: Query = [["dataset", id], [kind, name]];
    // A cache may have kept a bad reply for good. Another URL gets past it, and is still shared by clients.
    for (const more of [[], [["again", String(Math.floor(this.now() / 10_000))]]] as Query[]) {
      try {
        const { headers, bytes } = await this.#get([...query, ...more], MAX_VALUE_BYTES);
        if (headers.get(CONTENT_HEADER) === name && isWhole(bytes)) return bytes;
      } catch (error) {
        if ((error as Error).cause === 404) return undefined;
        throw error;
      }
    }
    throw this.#notOurs();
  }

  failure(reason: string, cause?: unknown): LastgoodError {
    return new LastgoodError("UNAVAILABLE", `Cannot read the feed at ${this.place}: ${reason}`, {
      cause,
    });
  }

  close(): void {
    this.#isClosed = true;
    this.abort();
  }

  /** Ends the requests that are running. */
  abort(): void {
    for (const controller of this.#running) controller.abort(new Error(TOO_SLOW));
  }

  #notOurs(): LastgoodError {
    return this.failure("the reply is cut short, or is something else, such as a login page");
  }

  async #get(
    query: Query,
    maxBytes: number,
    waitMs = 0,
    signal?: AbortSignal,
  ): Promise<{ headers: Headers; bytes: Uint8Array }> {
    const url = new URL(this.#url);
    for (const pair of [["lastgood", String(PROTOCOL)], ...query] as Query) {
      url.searchParams.append(...pair);
    }
    const [controller, alarm] = [
      new AbortController(),
      new Alarm(this.#clock, { keepAlive: true }),
    ];
    const abort = (): void => controller.abort(new Error(TOO_SLOW));
    const expect = (ms: number): void => alarm.set(ms + SILENCE_MS, abort);
    this.#running.add(controller);
    signal?.addEventListener("abort", abort);
    expect(waitMs);
    try {
      if (this.#isClosed) abort();
      return await abortable(
        controller.signal,
        this.#exchange(url, controller.signal, maxBytes, expect),
      );
    } catch (error) {
      controller.abort();
      if (this.#isClosed) throw closedError("the client");
      throw this.failure(
        typeof error === "number" ? `it answered ${error}` : messageOf(error),
        error,
      );
    } finally {
      alarm.clear();
      signal?.removeEventListener("abort", abort);
      this.#running.delete(controller);
    }
  }

  /** Throws the status, unless that is 200. */
  async #exchange(
    url: URL,
    signal: AbortSignal,
    maxBytes: number,
    expect: (ms: number) => void,
  ): Promise<{ headers: Headers; bytes: Uint8Array }> {
    const { headers: given, fetch: send = fetch } = this.#options;
    const sent = toHeaders(typeof given === "function" ? await given() : given);
    signal.throwIfAborted();
    const { status, headers, body } = await send(url.href, { headers: sent, signal });
    if (status !== 200 || !body) throw status;
    const chunks: Uint8Array[] = [];
    let length = 0;
    for (const reader = body.getReader(); !signal.aborted;) {
      expect(0);
      const { done, value } = await reader.read();
      if (done) break;
      if ((length += value.length) > maxBytes) throw new Error("its reply is too large");
      chunks.push(value);
    }
    const bytes = new Uint8Array(length);
    chunks.reduce((at, chunk) => (bytes.set(chunk, at), at + chunk.length), 0);
    return { headers, bytes };
  }
}

function toHeaders(given: GivenHeaders): Headers {
  try {
    return new Headers(given);
  } catch {
    // The runtime's own message would quote the token.
    throw new TypeError("one of the headers has a name or a value that HTTP does not allow");
  }
}

function isWhole(bytes: Uint8Array): boolean {
  try {
    return !!unwrap(bytes);
  } catch (error) {
    // A later format is for the mirror to refuse.
    return (error as LastgoodError).code === "UNSUPPORTED";
  }
}

function parseUrl(given: string | URL): URL {
  let url: URL | undefined;
  try {
    if (given) url = new URL(given, (globalThis as { location?: { href: string } }).location?.href);
  } catch {
    // Refused below.
  }
  if (url && /^https?:$/.test(url.protocol) && !url.username && !url.password) return url;
  // The URL is not shown, since it may hold a secret.
  refuse(
    "the feed's URL",
    typeof given === "string" ? "this" : given,
    "an http or https URL with no password",
  );
}
