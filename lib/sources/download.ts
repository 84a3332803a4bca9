import { messageOf } from "../base/errors.ts";
import { follow } from "../base/fetching.ts";
import { parseHttpDate } from "../base/http_date.ts";
import { show } from "../base/text.ts";
import { ignore } from "../base/wait.ts";
import { withHold } from "../bg/write/loader/hints.ts";
import type { Chunks } from "./chunks.ts";
import { type Found, loadFailure } from "./content.ts";
import { decoded, type Fetch, fetchRaw, isUnchecked, sentHeaders } from "./raw_fetch.ts";
import { addConditions, confirms, type Validators, validatorsOf } from "./validators.ts";

/** @internal */
export type GivenHeaders = Record<string, string> | Headers;

interface Request {
  readonly headers: GivenHeaders;
  readonly held: Validators | undefined;
  readonly fetch: Fetch | undefined;
  /** Whether the content shows by itself that it is whole, as JSON does. */
  readonly checksItself: boolean;
  /** Never leave decompression to Deno, even for such content. */
  readonly isWary: boolean;
  readonly signal: AbortSignal;
}

type Download = Omit<Found, "done"> & { readonly validators: Validators };

const NOT_THE_CONTENT: Record<number, string> = {
  202: ", so the content is not ready",
  206: " with only a part of the content",
  304: ", though nothing is held that it could refer to",
};

/**
 * Resolves once a successful answer has begun, or to nothing if the content is not modified.
 * No error shows the URL's password or query, a header or the body.
 */
export async function download(target: URL, request: Request): Promise<Download | undefined> {
  const { held, signal } = request;
  const name = target.origin + target.pathname;
  let [isConditional, isRanged] = [false, false];
  const ask = async (): ReturnType<typeof follow> =>
    await follow(target, toHeaders(request.headers), (url, headers) => {
      [isConditional, isRanged] = [addConditions(headers, url, held), headers.has("range")];
      return fetchRaw(url, headers, signal, request.fetch, request.checksItself && !request.isWary);
    });
  const { url, response } = await ask().catch((error) => {
    signal.throwIfAborted();
    throw loadFailure(name, withoutUrls(error));
  });

  const { status, headers, body } = response;
  const refuse = (reason: string): Error => {
    body?.cancel().catch(ignore);
    return withHold(loadFailure(name, reason), retryAfterMs(headers));
  };
  if (status === 304 && isConditional) {
    body?.cancel().catch(ignore);
    return confirms(headers, held!) ? undefined : download(target, { ...request, held: undefined });
  }
  if (!response.ok || (status in NOT_THE_CONTENT && !(status === 206 && isRanged))) {
    throw refuse(`the server answered ${status}${NOT_THE_CONTENT[status] ?? ""}`);
  }
  if (isUnchecked(response) && !request.checksItself) {
    // A wrapper of the global `fetch` has replaced our dispatcher.
    const plain = toHeaders(request.headers);
    if (plain.get("accept-encoding") !== "identity" && !request.fetch) {
      body?.cancel().catch(ignore);
      plain.set("accept-encoding", "identity");
      return await download(target, { ...request, headers: plain });
    }
    throw refuse(
      "fetch has decompressed the body, and would not notice if it were cut short. Have the server send it without Content-Encoding",
    );
  }
  const reader = body?.getReader();
  return {
    name,
    chunks: decoded(received(status, reader), headers),
    // Also ends a read that is waiting for a server that has stalled.
    close: () => void reader?.cancel().catch(ignore),
    response: { status, headers: sentHeaders(headers), url: response.url },
    validators: validatorsOf(url, headers),
  };
}

async function* received(
  status: number,
  reader: Pick<ReadableStreamDefaultReader<Uint8Array>, "read"> | undefined,
): Chunks {
  let isEmpty = true;
  try {
    for (let read; (read = await reader?.read()) && !read.done;) {
      isEmpty &&= read.value.length === 0;
      yield read.value;
    }
  } catch (error) {
    throw new Error(`the body was cut short: ${withoutUrls(error)}`);
  }
  if (isEmpty) throw new Error(`the server answered ${status} with an empty body`);
}

/** The runtime's own message quotes the whole URL, so it is not kept as the cause either. */
function withoutUrls(error: unknown): string {
  return messageOf(error).replace(/\w+:\/\/\S*/g, "the URL");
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
