// Gets a body as it was sent, and undoes its Content-Encoding here. Left to `fetch`, Node and Bun
// would take a cut gzip for whole, and Deno would drop all of its members but the first.
import { Buffer } from "node:buffer";
import { type Chunks, peek } from "./chunks.ts";
import { type Compression, decompress, isGzip } from "./decompress.ts";

export type Fetch = (url: string, init: RequestInit) => Promise<Response>;

/** The part of Node's HTTP client that `fetch` sends requests through. */
interface Dispatcher {
  readonly isMockActive?: boolean;
  dispatch(options: unknown, handler: Record<string, unknown>): boolean;
}

const IS_NODE = !("Deno" in globalThis || "Bun" in globalThis);
const HIDDEN = "x-lastgood-content-encoding";
const CODINGS = new Map<string, Compression>([
  ["gzip", "gzip"],
  ["x-gzip", "gzip"],
  ["deflate", "deflate"],
  ["br", "brotli"],
  ["zstd", "zstd"],
]);

/** With `mayDecode`, Deno decompresses gzip itself. That is the one way to get it from every server. */
export function fetchRaw(
  url: URL,
  given: Headers,
  signal: AbortSignal,
  own: Fetch | undefined,
  mayDecode: boolean,
): Promise<Response> {
  // A user's `fetch` on Node has a dispatcher of its own, which we must not replace.
  const dispatcher = IS_NODE && !own ? hidingDispatcher() : undefined;
  const isDeno = "Deno" in globalThis && !mayDecode;
  const mayCompress = IS_NODE ? !!dispatcher : !(isDeno && own);
  const accepted = mayCompress ? given.get("accept-encoding") ?? "gzip" : "identity";
  const fields = { ...Object.fromEntries(given), "accept-encoding": accepted };
  // Deno leaves a body alone if the first such header is "identity". A second may still offer more,
  // though nginx reads only the first. Only a list keeps the two apart.
  const headers = isDeno && mayCompress
    ? [["accept-encoding", "identity"], ...Object.entries(fields)]
    : fields;
  const extras = {
    ...dispatcher && { dispatcher },
    ..."Bun" in globalThis && { decompress: false },
  };
  return (own ?? fetch)(
    url.href,
    { headers, signal, redirect: "manual", ...extras } as RequestInit,
  );
}

/** Whether `fetch` has decompressed the body after all, so that a cut may have gone unnoticed. */
export function isUnchecked({ headers }: Response): boolean {
  return IS_NODE && codingsOf(headers.get("content-encoding")).length > 0;
}

export async function* decoded(body: Chunks, headers: Headers): Chunks {
  for (const coding of codingsOf(headers.get(IS_NODE ? HIDDEN : "content-encoding")).reverse()) {
    const { start, all } = await peek(body, 2);
    // Some servers send deflate without its zlib header. A gzip may have been undone already.
    const isRaw = coding === "deflate" &&
      ((start[0] & 0x0f) !== 8 || (start[0] * 256 + start[1]) % 31 !== 0);
    const isPlain = coding === "gzip" && start.length >= 2 && !isGzip(start);
    body = isPlain ? all : decompress(all, isRaw ? "deflate-raw" : coding);
  }
  yield* body;
}

/** The headers as the server sent them. */
export function sentHeaders(headers: Headers): Headers {
  return new Headers(
    [...headers].map(([name, value]) => [name === HIDDEN ? "content-encoding" : name, value]),
  );
}

/** Like `fetch`, it ignores what is no compression, such as the "utf-8" that some uploads carry. */
function codingsOf(header: string | null): Compression[] {
  return (header ?? "").split(",").slice(0, 5).flatMap((name) =>
    CODINGS.get(name.trim().toLowerCase()) ?? []
  );
}

/** Node's `fetch` has no switch for this, so the header is renamed before `fetch` sees it. */
function hidingDispatcher(): Dispatcher | undefined {
  const [inner] = [2, 1].flatMap((version) =>
    (globalThis as Record<symbol, Dispatcher | undefined>)[
      Symbol.for(`undici.globalDispatcher.${version}`)
    ] ?? []
  );
  return inner && {
    isMockActive: inner.isMockActive,
    dispatch(options, handler) {
      // The second is the name in newer releases of Node, where the headers are also an object.
      for (const name of ["onHeaders", "onResponseStart"]) {
        const original = handler[name];
        if (typeof original !== "function") continue;
        handler[name] = function (this: unknown, ...args: unknown[]) {
          for (const each of [...args, (args[0] as { rawHeaders?: unknown }).rawHeaders]) {
            hideEncoding(each);
          }
          return original.apply(this, args);
        };
      }
      return inner.dispatch(options, handler);
    },
  };
}

function hideEncoding(headers: unknown): void {
  if (Array.isArray(headers)) {
    for (let i = 0; i < headers.length; i += 2) {
      if (String(headers[i]).toLowerCase() === "content-encoding") headers[i] = Buffer.from(HIDDEN);
    }
  } else if (typeof headers === "object" && headers && "content-encoding" in headers) {
    Object.assign(headers, { [HIDDEN]: headers["content-encoding"] });
    delete headers["content-encoding"];
  }
}
