import { connect } from "../../lib/client/mod.ts";
import { serveFeed } from "../../lib/http/mod.ts";
import { serve } from "./http.js";
import { open } from "./services.js";

/** A feed with a service of its own. `intercept(request, next)` stands for a proxy, and `urls` lists what was asked. */
export function startFeed(scope, serviceOptions, options) {
  const feed = { ...open(scope, serviceOptions), urls: [], intercept: (_, next) => next() };
  feed.handler = serveFeed(feed.service, options);
  feed.url = serve(scope, (request, ...rest) => {
    feed.urls.push(request.url);
    return feed.intercept(request, () => feed.handler(request, ...rest));
  }) + "/any/path";
  return feed;
}

export function openClient(scope, url, options) {
  const client = connect(url, options);
  scope.defer(client.close);
  return client;
}

/** Too large to travel with the news. */
export const large = (word, bytes = 30_000) => ({
  word,
  noise: Array.from({ length: bytes / 8 }, () => Math.random().toString(36).slice(2)).join(""),
});
