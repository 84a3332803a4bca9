// What RFC 9111 lets a shared cache do. Not http-cache-semantics, which reads the local clock and
// knows no lifetime but the one in the headers; ours come from `ttl` and from Redis's clock.
import { parseHttpDate } from "../../base/http_date.ts";
import type { StaleWindows } from "../../cache/settings.ts";

export type Directives = ReadonlyMap<string, string>;

/** How a response may be reused. */
export interface Freshness {
  /** The age that it came with. */
  readonly ageMs: number;
  /** The age at which it turns stale. */
  readonly freshMs: number;
  /** It must not be served stale. */
  readonly strict: boolean;
}

/** Errors are stored only if `statuses` lists them, and a temporary redirect only if it says for how long. */
const STORABLE = new Set([200, 203, 204, 300, 301, 308]);
const STORABLE_IF_DATED = new Set([302, 303, 307]);

function parseDirectives(header: string | null): Directives {
  const directives = new Map<string, string>();
  const pattern = /([^\s,;="]+)(?:\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,;]*)))?/g;
  for (const [, name, quoted, plain] of header?.matchAll(pattern) ?? []) {
    if (!directives.has(name.toLowerCase())) {
      directives.set(name.toLowerCase(), quoted ?? plain ?? "");
    }
  }
  return directives;
}

export function requestDirectives(headers: Headers): Directives {
  return parseDirectives(headers.get("cache-control") ?? headers.get("pragma"));
}

/** A directive's seconds as milliseconds. A malformed number counts as 0. */
export function millisecondsOf(directives: Directives, name: string): number | undefined {
  const seconds = directives.get(name);
  if (seconds === undefined) return undefined;
  return /^\d+$/.test(seconds) ? Math.min(Number(seconds), 2 ** 31) * 1000 : 0;
}

/** Unset if the response must not be stored. Its own headers can shorten `ttlMs`, never lengthen it. */
export function freshnessOf(
  { status, headers }: Response,
  { ttlMs, statuses }: { ttlMs: number; statuses: readonly number[] },
  now: number,
): Freshness | undefined {
  const directives = parseDirectives(headers.get("cache-control"));
  const has = (...names: string[]): boolean => names.some((name) => directives.has(name));
  if (has("private", "no-store", "no-cache") || headers.has("set-cookie")) return undefined;
  if (varyOf(headers).some((name) => name === "*" || !isFieldName(name))) return undefined;
  const stated = millisecondsOf(directives, "s-maxage") ?? millisecondsOf(directives, "max-age") ??
    untilExpires(headers, now);
  const isStorable = STORABLE.has(status) || statuses.includes(status);
  if (!isStorable && !(STORABLE_IF_DATED.has(status) && stated)) return undefined;
  // Of a list the first counts, and anything but a whole number is ignored.
  const ageMs =
    Math.min(Number(/^\d+(?=\s*(?:,|$))/.exec(headers.get("age") ?? "") ?? 0), 2 ** 31) * 1000;
  const freshMs = Math.min(stated ?? Infinity, ageMs + ttlMs);
  const strict = has("must-revalidate", "proxy-revalidate") ||
    (has("s-maxage") && !has("stale-while-revalidate", "stale-if-error"));
  return freshMs > ageMs ? { ageMs, freshMs, strict } : undefined;
}

/** A response's own directives can shorten the options, never lengthen them. */
export function staleWindowsOf(headers: [string, string][], options: StaleWindows): StaleWindows {
  const directives = parseDirectives(
    headers.find(([name]) => name === "cache-control")?.[1] ?? null,
  );
  const shorter = (name: string, ms: number): number =>
    Math.min(ms, millisecondsOf(directives, name) ?? Infinity);
  return {
    staleMs: shorter("stale-while-revalidate", options.staleMs),
    staleIfErrorMs: shorter("stale-if-error", options.staleIfErrorMs),
  };
}

/** An encoded body depends on Accept-Encoding even if the handler does not say so. */
export function varyOf(headers: Headers): string[] {
  const names = headers.get("vary")?.toLowerCase().match(/[^\s,]+/g) ?? [];
  return [...new Set([...names, ...headers.has("content-encoding") ? ["accept-encoding"] : []])];
}

export function isFieldName(name: unknown): name is string {
  return typeof name === "string" && /^[\w!#$%&'*+.^`|~-]+$/.test(name);
}

function untilExpires(headers: Headers, now: number): number | undefined {
  const expires = headers.get("expires");
  if (expires === null) return undefined;
  const at = parseHttpDate(expires) ?? -Infinity;
  return Math.max(0, at - (parseHttpDate(headers.get("date")) ?? now));
}
