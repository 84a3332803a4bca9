import { createHash } from "node:crypto";
import { checkOptional, checkOptions, refuse } from "../base/check.ts";
import { parseHttpUrl } from "../base/fetching.ts";
import type { LoadContext } from "../bg/write/options.ts";
import { download, type GivenHeaders } from "./download.ts";
import { hintsOf } from "../bg/write/loader/hints.ts";
import { type NotModified, notModified } from "../bg/write/loader/not_modified.ts";

/** Options for {@linkcode fromUrl}. */
export interface FromUrlOptions<T> {
  /** Sent with each request, but not after a redirect to another origin. A function is asked at each load. */
  headers?: GivenHeaders | (() => GivenHeaders | PromiseLike<GivenHeaders>);
  /** Turns a successful response, whose body has fully arrived, into the value. Default: JSON. */
  parse?: (response: Response) => T | PromiseLike<T>;
}

/** The checkpoint. `url` is a digest, so that a changed URL is fetched in full. */
interface Validators {
  url: string;
  etag?: string;
  modified?: string;
}

/**
 * With nothing else to go by, TypeScript would infer `NotModified` from where the loader is passed.
 *
 * @internal
 */
type Parsed<T> = [T] extends [NotModified] ? unknown : T;

const MAX_VALIDATOR_LENGTH = 1024;

/**
 * Makes a loader that fetches a URL. It fails on anything but a whole, successful answer, asks only
 * for what has changed, and obeys `Retry-After`.
 */
export function fromUrl<T = unknown>(
  url: string | URL,
  options: FromUrlOptions<T> = {},
): (context: LoadContext<unknown>) => Promise<Parsed<T> | NotModified> {
  checkOptions("fromUrl()", options, ["headers", "parse"]);
  const { headers = {}, parse = (response) => response.json() as Promise<T> } = options;
  if (typeof headers !== "object" && typeof headers !== "function") {
    // Not shown, since it is probably a token.
    refuse("headers", typeof headers, "an object or a function");
  }
  checkOptional("parse", parse, "function");
  const target = parseHttpUrl("the URL of fromUrl()", url);
  const digest = createHash("sha256").update(target.href).digest("base64url").slice(0, 16);

  return async (context) => {
    const { isFirstLoad, maxBytes } = hintsOf(context);
    const stored = context.checkpoint as Validators | undefined;
    // After a deploy, the stored value may come from another `parse`.
    const held = !isFirstLoad && stored?.url === digest ? stored : undefined;
    const response = await download(target, {
      headers: typeof headers === "function" ? await headers() : headers,
      conditions: {
        ...held?.etag && { "if-none-match": held.etag },
        ...held?.modified && { "if-modified-since": held.modified },
      },
      maxBytes,
      signal: context.signal,
    });
    if (!response) return notModified;
    const value = await parse(response) as Parsed<T>;
    context.setCheckpoint?.({ url: digest, ...validatorsOf(response.headers) });
    return value;
  };
}

function validatorsOf(headers: Headers): Omit<Validators, "url"> {
  const [etag, modified, date] = ["etag", "last-modified", "date"].map((name) => {
    const value = headers.get(name);
    return value && value.length <= MAX_VALIDATOR_LENGTH ? value : undefined;
  });
  // Last-Modified counts in seconds. Within its own second, the content can change again unnoticed.
  return { etag, modified: modified === date ? undefined : modified };
}
