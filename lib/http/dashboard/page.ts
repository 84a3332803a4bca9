import { HTML, POLICY } from "./page_built.ts";

/** The page holds no data. Its source is in dashboard/, at the root of the repository. */
export function page(status: 200 | 401): Response {
  return new Response(HTML, {
    status,
    headers: {
      "content-type": "text/html; charset=utf-8",
      "content-security-policy": POLICY,
      "cache-control": "no-store",
      "referrer-policy": "same-origin",
      "x-content-type-options": "nosniff",
      ...status === 401 && { "www-authenticate": "Bearer" },
    },
  });
}
