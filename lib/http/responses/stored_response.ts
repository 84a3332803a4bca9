import { Buffer, isUtf8 } from "node:buffer";
import { createHash } from "node:crypto";
import { splitLine, textOf } from "../../base/bytes.ts";
import type { Codec } from "../../codec/codec.ts";
import { etagOf } from "../conditional.ts";
import { headersOf } from "../handler.ts";
import { type Freshness, varyOf } from "./policy.ts";

/** A response as it is cached. docs/stored-format.md has the layout. */
export interface StoredResponse extends Freshness {
  readonly status: number;
  readonly statusText: string;
  readonly headers: [string, string][];
  /** When it was received, by the backend's clock. */
  readonly at: number;
  readonly vary: readonly string[];
  /** Stands for what its request had in those headers. */
  readonly variant: string;
  readonly body: Uint8Array;
}

/** Of one connection, or worked out anew for each answer. */
const NOT_STORED =
  /^(age|connection|content-length|keep-alive|proxy-.*|te|trailer|transfer-encoding|upgrade)$/;
/** Of one request. */
const PERSONAL = /^(ratelimit.*|x-request-id)$/;

export function personalHeadersOf({ headers }: Response): [string, string][] {
  return [...headers].filter(([name]) => PERSONAL.test(name));
}

export const responseCodec: Codec = {
  name: "http",
  encode(value) {
    const { body, ...head } = value as StoredResponse;
    return Buffer.concat([Buffer.from(`${JSON.stringify(head)}\n`), body]);
  },
  decode(bytes) {
    const [line, body] = splitLine(bytes);
    const head = JSON.parse(textOf(line));
    // JSON writes Infinity as null.
    return { ...head, freshMs: head.freshMs ?? Infinity, body: new Uint8Array(body) };
  },
};

export async function toStored(
  request: Headers,
  response: Response,
  known: Freshness & Pick<StoredResponse, "at" | "body">,
): Promise<StoredResponse> {
  const { status, statusText } = response;
  const given = headersOf(response);
  const hopByHop = given.get("connection")?.toLowerCase().split(/\s*,\s*/) ?? [];
  const headers = new Headers(
    [...given].filter(([name]) =>
      !NOT_STORED.test(name) && !PERSONAL.test(name) && !hopByHop.includes(name)
    ),
  );
  const vary = varyOf(given);
  if (vary.length > varyOf(new Headers({ vary: given.get("vary") ?? "" })).length) {
    headers.append("vary", "Accept-Encoding");
  }
  // Bun adds this to a body of text only as it sends it, and ours will be bytes by then.
  if ("Bun" in globalThis && !headers.has("content-type") && isUtf8(known.body)) {
    headers.set("content-type", "text/plain;charset=utf-8");
  }
  if (!headers.has("etag")) headers.set("etag", await etagOf(known.body));
  const variant = variantOf(request, vary);
  return { status, statusText, headers: [...headers], vary, variant, ...known };
}

/** A digest, since the headers may hold credentials. */
export function variantOf(request: Headers, vary: readonly string[]): string {
  if (vary.length === 0) return "";
  const values = vary.map((name) => [name, request.get(name)]);
  return createHash("sha256").update(JSON.stringify(values)).digest("base64url");
}
