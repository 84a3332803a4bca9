import { refuse } from "../../base/check.ts";
import { CONTENT_HEADER } from "../../bg/feed_protocol.ts";

export function parseOrigins(given: unknown): string[] {
  const origins = [given ?? []].flat();
  for (const origin of origins) {
    const isOrigin = typeof origin === "string" &&
      /^(\*|[a-z][a-z\d+.-]*:\/\/[^\s/*?#@A-Z]+)$/.test(origin);
    if (!isOrigin) {
      refuse(
        "an origin in cors",
        origin,
        '"*", or one such as "https://example.com", with no path',
      );
    }
  }
  return origins as string[];
}

/** Lets pages of these origins read the response. */
export function allowOrigins(
  origins: readonly string[],
  request: Request,
  { headers }: Response,
): void {
  if (origins.length === 0) return;
  const origin = request.headers.get("origin") ?? "";
  if (origins.includes("*")) headers.set("access-control-allow-origin", "*");
  else {
    // Also where the origin is not listed, or a cache would give this reply to one that is.
    headers.append("vary", "origin");
    if (!origins.includes(origin)) return;
    headers.set("access-control-allow-origin", origin);
    headers.set("access-control-allow-credentials", "true");
  }
  headers.set("access-control-expose-headers", `${CONTENT_HEADER}, age`);
  if (request.method !== "OPTIONS") return;
  headers.set(
    "access-control-allow-headers",
    request.headers.get("access-control-request-headers") ?? "",
  );
  headers.set("access-control-max-age", "86400");
}
