import { checkInteger, checkOptional, checkOptions, hasMethods, refuse } from "../../base/check.ts";
import { toError } from "../../base/errors.ts";
import { repeat } from "../../base/schedule.ts";
import { backendFeed } from "../../bg/backend_feed.ts";
import { type DatasetName, idOf, nameOf, toDataset } from "../../bg/dataset.ts";
import {
  CONTENT_HEADER,
  type DatasetNews,
  MAX_WAIT_MS,
  type News,
  PROTOCOL,
} from "../../bg/feed_protocol.ts";
import { type Internals, internalsOf } from "../../service/internals.ts";
import type { Service } from "../../service/service.ts";
import { type AsyncHandler, isRead, onlyReads, text } from "../handler.ts";
import { ContentCache } from "./content_cache.ts";
import { allowOrigins, parseOrigins } from "./cors.ts";
import { PublicContent } from "./public_content.ts";
import { type ContentQuery, type NewsQuery, parseQuery } from "./query.ts";
import { ServedDataset } from "./served_dataset.ts";

/** Options for {@linkcode serveFeed}. */
export interface FeedOptions {
  /** The only ones that are served. A plain key is the dataset without a `schemaVersion`. */
  datasets: readonly (DatasetName | string)[];
  /** Asked for each dataset of each request, and must return `true`. With it, no shared cache keeps a reply. */
  authorize?: (request: Request, key: string) => boolean | PromiseLike<boolean>;
  /** The origins whose pages may read the feed, such as `"https://example.com"`, or `"*"`. */
  cors?: readonly string[];
  /** How much of values and parts it keeps in memory. Default 128 MiB. */
  maxBytes?: number;
  /** How many requests may wait for news at once. Any more get a 503. Default 10,000. */
  maxWaiting?: number;
}

/** In case an announcement was lost, or the dataset was removed. */
const CHECK_MS = 10_000;
/** Bun ends a request after about ten idle seconds, unless its server is told otherwise. */
const BUN_WAIT_MS = 7000;
const CHUNK_BYTES = 256 * 1024;
const REFUSALS: Record<number, string> = {
  403: "Not allowed",
  404: "Not found",
  503: "The feed cannot read Redis",
};

/** Serves datasets to `lastgood/client`, in a form that HTTP caches can carry. Any path will do. */
export function serveFeed(service: Service, options: FeedOptions): AsyncHandler {
  checkOptions("serveFeed()", options, ["datasets", "authorize", "cors", "maxBytes", "maxWaiting"]);
  const origins = parseOrigins(options.cors);
  const server = new FeedServer(internalsOf(service), options);
  return async (request, ...rest) => {
    const response = await server.answer(request, rest[0]);
    response.headers.set("x-content-type-options", "nosniff");
    allowOrigins(origins, request, response);
    return response;
  };
}

class FeedServer {
  readonly #service: Internals;
  readonly #datasets = new Map<string, ServedDataset>();
  readonly #authorize: FeedOptions["authorize"];
  readonly #maxWaiting: number;
  /** Ends each request that waits. */
  readonly #waiting = new Set<() => void>();

  constructor(service: Internals, options: FeedOptions) {
    const { datasets, authorize, maxBytes = 128 * 2 ** 20, maxWaiting = 10_000 } = options;
    const { backend, clock, closing } = this.#service = service;
    if (!Array.isArray(datasets) || datasets.length === 0) {
      refuse("datasets", datasets, "an array of the keys or definitions to serve");
    }
    checkOptional("authorize", this.#authorize = authorize, "function");
    this.#maxWaiting = checkInteger("maxWaiting", maxWaiting, 0);
    const cache = new ContentCache(checkInteger("maxBytes", maxBytes, 0), clock);
    for (const id of datasets.map((each) => idOf(toDataset(each)))) {
      const feed = backendFeed(backend, id);
      const content = new PublicContent(id, feed, cache, clock, maxBytes / datasets.length);
      this.#datasets.set(id, new ServedDataset(id, feed, content, clock));
    }

    closing.throwIfAborted();
    const all = [...this.#datasets.values()];
    const stops = [
      ...all.map((dataset) => dataset.follow()),
      repeat(clock, { every: CHECK_MS }, () => all.forEach((dataset) => dataset.read())),
    ];
    closing.addEventListener("abort", () => [...stops, ...this.#waiting].forEach((stop) => stop()));
  }

  /** `server` is what the runtime passes after the request. */
  async answer(request: Request, server: unknown): Promise<Response> {
    if (request.method === "OPTIONS") return new Response(null, { status: 204 });
    if (!isRead(request)) return onlyReads();
    if (this.#service.closing.aborted) return unavailable("The feed is closing");
    const query = parseQuery(request.url);
    if ("refusal" in query) return query.refusal;
    return await ("cursors" in query
      ? this.#news(request, query, server)
      : this.#content(request, query));
  }

  /** The dataset, or the status with which it is refused. */
  async #admit(request: Request, id: string): Promise<ServedDataset | number> {
    const [dataset, authorize] = [this.#datasets.get(id), this.#authorize];
    if (!dataset) return 404;
    try {
      return !authorize || await authorize(request, nameOf(id).key) === true ? dataset : 403;
    } catch (error) {
      this.#service.reporter.emit({ type: "listener:error", error: toError(error) });
      return 403;
    }
  }

  async #content(request: Request, { id, kind, name }: ContentQuery): Promise<Response> {
    const dataset = await this.#admit(request, id);
    if (typeof dataset === "number") return refusal(dataset);
    let bytes: Uint8Array | undefined;
    try {
      bytes = await dataset.content[kind](name);
      // Another feed may have heard of this version a moment before us.
      if (!bytes && await dataset.confirm()) bytes = await dataset.content[kind](name);
    } catch {
      return refusal(503);
    }
    if (!bytes) return refusal(404);
    return new Response(request.method === "HEAD" ? null : bodyOf(bytes), {
      headers: {
        "content-type": "application/octet-stream",
        "content-length": String(bytes.length),
        "cache-control": `${this.#authorize ? "private" : "public"}, max-age=31536000, immutable`,
        [CONTENT_HEADER]: name,
      },
    });
  }

  async #news(request: Request, query: NewsQuery, server: unknown): Promise<Response> {
    const { backend, namespace } = this.#service;
    // 1. Admit. A dataset that is refused does not keep the client from having the others.
    const [served, refused]: [ServedDataset[], DatasetNews[]] = [[], []];
    await Promise.all([...query.cursors.keys()].map(async (id) => {
      const dataset = await this.#admit(request, id);
      if (typeof dataset === "number") refused.push({ id, status: dataset });
      else served.push(dataset);
    }));
    if (served.length === 0) return refusal(Math.min(...refused.map(({ status }) => status!)));

    // 2. Read Redis, but only if the client insists, or if the feed has only just started.
    const confirmed = await Promise.all(
      served.map((dataset) => dataset.hasRecord && !query.isConfirmed ? true : dataset.confirm()),
    );

    // 3. Wait. All requests end at the same moments, so clients that are up to date go on to ask
    //    for the same URL. A cache can then make one request for all of them.
    const hasNews = (dataset: ServedDataset): boolean =>
      dataset.hasNewsFor(query.cursors.get(dataset.id));
    const periodMs = longestWait(request, server);
    const lastEnd = (): number => Math.floor(backend.now() / periodMs) * periodMs;
    let wait = 0;
    if (query.wait !== undefined && refused.length === 0 && !served.some(hasNews)) {
      if (this.#waiting.size >= this.#maxWaiting) {
        return unavailable("Too many requests are waiting");
      }
      const end = lastEnd() + periodMs;
      if (!await this.#untilNews(served, hasNews, end - backend.now(), request.signal)) wait = end;
    }

    // 4. Answer.
    const datasets = served.flatMap((dataset, i) =>
      hasNews(dataset)
        ? [{ ...dataset.news(), ...!confirmed[i] && { isUnconfirmed: true as const } }]
        : []
    ).concat(refused);
    const news: News = {
      lastgood: PROTOCOL,
      now: backend.now(),
      wait: Math.max(wait, lastEnd()),
      namespace,
      datasets,
    };
    const isShared = !this.#authorize && !query.isConfirmed &&
      datasets.every(({ status }) => !status);
    return new Response(request.method === "HEAD" ? null : JSON.stringify(news), {
      headers: {
        "content-type": "application/json",
        "cache-control": isShared ? "public, max-age=0, s-maxage=1" : "private, no-store",
      },
    });
  }

  /** Resolves to false if the time ran out. */
  #untilNews(
    datasets: ServedDataset[],
    hasNews: (dataset: ServedDataset) => boolean,
    ms: number,
    signal: AbortSignal,
  ): Promise<boolean> {
    return new Promise((resolve) => {
      const look = (): void => void (datasets.some(hasNews) && end());
      const end = (isEarly: unknown = true): void => {
        cancel();
        for (const { waiters } of datasets) waiters.delete(look);
        this.#waiting.delete(end);
        signal.removeEventListener("abort", end);
        resolve(!!isEarly);
      };
      const cancel = this.#service.clock.after(ms, () => end(false), { keepAlive: true });
      for (const { waiters } of datasets) waiters.add(look);
      this.#waiting.add(end);
      signal.addEventListener("abort", end);
      if (signal.aborted || this.#service.closing.aborted) end();
    });
  }
}

/** `given` is Bun's server, or Hono's context, which has it as `env`. */
function longestWait(request: Request, given: unknown): number {
  const server = (given as { env?: unknown } | undefined)?.env ?? given;
  if (!("Bun" in globalThis)) return MAX_WAIT_MS;
  if (!hasMethods(server, "timeout", "requestIP")) return BUN_WAIT_MS;
  (server as { timeout(request: Request, seconds: number): void }).timeout(
    request,
    2 * MAX_WAIT_MS / 1000,
  );
  return MAX_WAIT_MS;
}

/** A Response copies its bytes, so a large value for many slow clients is given out a piece at a time. */
function bodyOf(bytes: Uint8Array): ConstructorParameters<typeof Response>[0] {
  if (bytes.length <= 2 * CHUNK_BYTES) return bytes as Uint8Array<ArrayBuffer>;
  let at = 0;
  return new ReadableStream({
    pull(controller) {
      controller.enqueue(bytes.subarray(at, at += CHUNK_BYTES));
      if (at >= bytes.length) controller.close();
    },
  });
}

function refusal(status: number): Response {
  return status === 503 ? unavailable(REFUSALS[status]) : text(status, REFUSALS[status]);
}

function unavailable(message: string): Response {
  return text(503, message, { "retry-after": "1" });
}
