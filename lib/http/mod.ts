/**
 * Handlers for `Deno.serve`, `Bun.serve` and Hono, on Web-standard `Request` and `Response`.
 *
 * @module
 */

export type { CacheResponsesOptions } from "./cache_options.ts";
export { cacheResponses } from "./cache_responses.ts";
export { clientAddress, type ClientAddressOptions } from "./client_address.ts";
export type { Handler } from "./handler.ts";
export { limitRequests, type LimitRequestsOptions } from "./limit_requests.ts";
export { serveMirror } from "./serve_mirror.ts";
