import { type DatasetName, idOf, nameOf } from "../../bg/dataset.ts";
import { checkOptional, checkOptions } from "../../base/check.ts";
import { codeOf, messageOf } from "../../base/errors.ts";
import { internalsOf } from "../../service/internals.ts";
import type { Service } from "../../service/service.ts";
import { type AsyncHandler, isRead, json, text } from "../handler.ts";
import { hasToken, isCrossSite, isLocal } from "./guard.ts";
import { page } from "./page.ts";
import { readable } from "./redact.ts";
import { View } from "./view.ts";

/** Options for {@linkcode dashboard}. */
export interface DashboardOptions {
  /**
   * With a token, everything needs it, the buttons work, and any address may ask. Without one, the
   * page is read-only and answers only on loopback.
   */
  token?: string;
  /** Shows what changed between versions, and the keys that errors name. It has no effect without a token. */
  showValues?: boolean;
}

type Action = (service: Service, name: DatasetName, query: URLSearchParams) => Promise<unknown>;

const versionIn = (query: URLSearchParams): number => Number(query.get("version") ?? NaN);

const ACTIONS = new Map<string | null, Action>([
  [
    "refresh",
    (service, name, query) =>
      query.get("wait") === "no"
        ? internalsOf(service).operator.requestRefresh(idOf(name))
        : service.bg.refresh(name),
  ],
  ["pause", ({ bg }, name) => bg.pause(name)],
  ["resume", ({ bg }, name) => bg.resume(name)],
  ["pin", ({ bg }, name, query) => bg.pin(name, versionIn(query))],
  ["unpin", ({ bg }, name) => bg.unpin(name)],
  [
    "promote",
    (service, name, query) => internalsOf(service).operator.promote(idOf(name), versionIn(query)),
  ],
  [
    "reject",
    ({ bg }, name, query) =>
      bg.reject(name, { version: versionIn(query), reason: query.get("reason") ?? undefined }),
  ],
]);

const failure = (status: number, error: string): Response => json(status, { error });

/** A live page for every dataset in the namespace. It uses only its own URL, so any path will do. */
export function dashboard(
  service: Service,
  options: DashboardOptions = {},
): AsyncHandler {
  internalsOf(service);
  checkOptions("dashboard()", options, ["token", "showValues"]);
  const { token } = options;
  checkOptional("showValues", options.showValues, "boolean");
  const showValues = !!token && !!options.showValues;
  if (token !== undefined && !(typeof token === "string" && /^[!-~]+$/.test(token))) {
    throw new TypeError("Cannot use this token: expected ASCII text with no spaces");
  }
  const view = new View(service, showValues);

  async function act(query: URLSearchParams): Promise<Response> {
    const action = ACTIONS.get(query.get("action"));
    if (!action) return failure(400, `The action must be one of ${[...ACTIONS.keys()].join(", ")}`);
    const name = nameOf(query.get("dataset") ?? "");
    return json(200, await action(service, name, query).finally(() => view.listing.expire()) ?? {});
  }

  return async (request, ...rest) => {
    const local = isLocal(request, rest);
    if (!token && !local) {
      return text(403, "Without a token, the dashboard answers only on loopback");
    }
    if (isCrossSite(request)) return text(403, "The dashboard refuses requests from other sites");
    const query = new URL(request.url).searchParams;
    const allowed = !token || hasToken(request, token);
    // The page holds no data, and asks for the token itself.
    if (isRead(request) && !query.has("data")) return page(allowed || local ? 200 : 401);
    if (!allowed) return failure(401, "The token is missing or wrong");
    try {
      if (isRead(request) && query.has("diff")) {
        if (!showValues) return failure(403, "Values are shown only with showValues and a token");
        return json(200, await view.changes(query));
      }
      if (isRead(request)) {
        return json(200, { ...await view.board(query), writable: !!token, showValues });
      }
      if (request.method !== "POST") return text(405, "Not allowed", { allow: "GET, HEAD, POST" });
      return token ? await act(query) : failure(403, "Without a token, the dashboard is read-only");
    } catch (error) {
      const code = codeOf(error);
      return failure(
        !code ? 400 : code === "NOT_FOUND" ? 404 : 503,
        readable(messageOf(error), showValues),
      );
    }
  };
}
