// What lets a server answer "not modified", and when that answer can be believed.
import { createHash } from "node:crypto";
import { parseHttpDate } from "../base/http_date.ts";

export interface Validators {
  /** A digest of the URL that gave them, at the end of any redirects. */
  at?: string;
  etag?: string;
  modified?: string;
}

const MAX_VALIDATOR_LENGTH = 1024;

/** A URL or a path is stored only as this, since it may hold a secret. */
export function digestOf(text: string): string {
  return createHash("sha256").update(text).digest("base64url").slice(0, 16);
}

export function validatorsOf(url: URL, headers: Headers): Validators {
  const [etag, modified] = ["etag", "last-modified"].map((name) => {
    const value = headers.get(name);
    return value && value.length <= MAX_VALIDATOR_LENGTH ? value : undefined;
  });
  // Last-Modified counts in seconds. Until its second has passed, the content can change unnoticed.
  const now = parseHttpDate(headers.get("date")) ?? Date.now();
  const isPast = (parseHttpDate(modified ?? null) ?? 0) < now;
  return { at: digestOf(url.href), etag, modified: isPast ? modified : undefined };
}

/** Returns whether it has added any. Another file could have the same ETag, so only their own URL gets them. */
export function addConditions(headers: Headers, url: URL, held: Validators | undefined): boolean {
  if (held?.at !== digestOf(url.href) || !(held.etag || held.modified)) return false;
  if (held.etag) headers.set("if-none-match", held.etag);
  if (held.modified) headers.set("if-modified-since", held.modified);
  // Node's `fetch` would otherwise add no-cache, and then Express never answers 304.
  if (!headers.has("cache-control")) headers.set("cache-control", "max-age=0");
  return true;
}

/** Whether a 304 speaks of the content that is held. */
export function confirms(answer: Headers, { etag, modified }: Validators): boolean {
  // Compression makes an ETag weak in nginx, and gives it a suffix in Apache.
  const bare = (tag: string): string => tag.replace(/^W\/|(-gzip|-br)?"/g, "");
  const [otherTag, otherDate] = [answer.get("etag"), answer.get("last-modified")];
  if (etag && otherTag) return bare(etag) === bare(otherTag);
  return !modified || !otherDate || parseHttpDate(modified) === parseHttpDate(otherDate);
}
