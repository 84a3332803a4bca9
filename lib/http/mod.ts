/**
 * Handlers for `Deno.serve`, `Bun.serve` and Hono, on Web-standard `Request` and `Response`.
 *
 * @module
 */

export type { CacheResponsesOptions } from "./responses/options.ts";
export { cacheResponses } from "./responses/cache_responses.ts";
export { clientAddress, type ClientAddressOptions } from "./limits/client_address.ts";
export { dashboard, type DashboardOptions } from "./dashboard/dashboard.ts";
export { type FeedOptions, serveFeed } from "./feed/serve_feed.ts";
export type { AsyncHandler, Handler } from "./handler.ts";
export { health, type HealthReport } from "./health.ts";
export { limitRequests, type LimitRequestsOptions } from "./limits/limit_requests.ts";
export { prometheus } from "./prometheus.ts";
export { serveMirror } from "./serve_mirror.ts";
