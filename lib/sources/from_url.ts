import { checkOptional, checkOptions, refuse } from "../base/check.ts";
import { parseHttpUrl } from "../base/fetching.ts";
import type { NotModified } from "../bg/write/loader/not_modified.ts";
import type { LoadContext } from "../bg/write/options.ts";
import type { GivenHeaders } from "./download.ts";
import { CONTENT_OPTIONS, type FromFileOptions, type Parsed } from "./options.ts";
import { sourceOf } from "./source.ts";
import type { Validators } from "./validators.ts";

/** Options for {@linkcode fromUrl}. */
export interface FromUrlOptions<T> extends FromFileOptions<T> {
  /** Sent with each request, but not after a redirect to another origin. A function is asked at each load. */
  headers?: GivenHeaders | (() => GivenHeaders | PromiseLike<GivenHeaders>);
  /** Used in place of the global `fetch`, as for a proxy or a private CA. It must pass `init` on. */
  fetch?: (url: string, init: RequestInit) => Promise<Response>;
}

/**
 * Makes a loader that fetches a URL. It fails on anything but a whole, successful answer, asks only
 * for what has changed, and obeys `Retry-After`.
 */
export function fromUrl<T = unknown>(
  url: string | URL,
  options: FromUrlOptions<T> = {},
): (context: LoadContext<unknown>) => Promise<Parsed<T> | NotModified> {
  checkOptions("fromUrl()", options, ["headers", "fetch", ...CONTENT_OPTIONS]);
  const { headers = {}, fetch, parse } = options;
  if (typeof headers !== "object" && typeof headers !== "function") {
    // Not shown, since it is probably a token.
    refuse("headers", typeof headers, "an object or a function");
  }
  checkOptional("fetch", fetch, "function");
  const target = parseHttpUrl("the URL of fromUrl()", url);
  let isWary = false;

  return sourceOf<T, Validators>(target.href, options, async (held, signal) => {
    const { download } = await import("./download.ts");
    const found = await download(target, {
      headers: typeof headers === "function" ? await headers() : headers,
      held,
      fetch,
      checksItself: !parse,
      isWary,
      signal,
    });
    // JSON that Deno has decompressed may only seem cut, since Deno stops after a gzip's first member.
    const isDoubtful = "Deno" in globalThis && !parse && !isWary &&
      found?.response?.headers.has("content-encoding");
    return found &&
      { ...found, note: found.validators, shouldRetry: () => !!isDoubtful && (isWary = true) };
  });
}
