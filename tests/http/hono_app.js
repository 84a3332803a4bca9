// A Hono app that the tests run as a process of its own, on each runtime. It prints its port.
import process from "node:process";
import { Hono } from "hono";
import { compress } from "hono/compress";
import { setCookie } from "hono/cookie";
import { cors } from "hono/cors";
import { etag } from "hono/etag";
import { HTTPException } from "hono/http-exception";
import { requestId } from "hono/request-id";
import { TrieRouter } from "hono/router/trie-router";
import { stream, streamSSE } from "hono/streaming";
import { validator } from "hono/validator";

const [{ createService }, { cached, limited }] = await Promise.all(
  process.argv.slice(2).map((entry) => import(entry)),
);
const service = createService({ logger: false });
const cache = (name, options) => cached(service, { name, ttl: "1m", tags: [name], ...options });
const limit = (name, options) => limited(service.rateLimit({ name, limit: "2/hour" }), options);
const counts = {};
const count = (name) => counts[name] = (counts[name] ?? 0) + 1;
// The default router of Hono 4.8 skips middleware whose parameter has another name than the route's.
const probe = new Hono().use("/:a/*", (c) => c.text("")).get("/:b/c", (c) => c.notFound());
const app = new Hono((await probe.request("/b/c")).ok ? {} : { router: new TrieRouter() });
app.onError((error, c) => c.text(`onError: ${error.message}`, error.status ?? 500));
app.post("/expire/:tag", async (c) => c.json(await service.cache.expireTags([c.req.param("tag")])));

const helpers = () => [cors({ origin: ["http://a", "http://b"] }), requestId(), etag(), compress()];
const page = (name) => (c) => c.json({ call: count(name), filler: "x".repeat(2000) });
app.get("/before", ...helpers(), cache("before"), page("before"));
app.get("/after", cache("after"), ...helpers(), page("after"));

app.use("/visitor", requestId(), (c, next) => {
  setCookie(c, "visitor", c.req.header("x-me"));
  c.header("cache-control", "private, no-store");
  return next();
}, limit("visitor"));
app.get("/visitor", cache("visitor"), page("visitor"));

const shop = new Hono().onError((error, c) => c.text(`shop: ${error.message}`, 500));
shop.use("/:shop/*", (c, next) => (c.set("outer", c.req.param("shop")), next()));
shop.use("/:shop/*", validator("query", ({ page }) => Number(page)));
shop.use(
  "/:shop/*",
  cache("shop", { stale: "1m", ignoreQuery: ["utm_*"], ignoreCookies: ["_ga"] }),
);
shop.get(
  "/:name/items/:id",
  (c, next) => (c.set("inner", c.req.param("id")), next()),
  async (c) => {
    // By now a visitor who got a stale answer has left.
    await new Promise((done) => setTimeout(done, 20));
    const { outer, inner } = c.var;
    const seen = [c.req.query(), c.req.header("cookie") ?? null, c.req.header("x-me") ?? null];
    return c.json([count("shop"), c.req.param(), outer, inner, c.req.valid("query"), ...seen]);
  },
);
app.route("/shops", shop);

app.get("/errors", cache("errors", { staleIfError: "1m" }), cors(), (c) => {
  const status = Number(c.req.header("x-fail"));
  if (status) {
    throw status === 500 ? new Error("broken") : new HTTPException(status, { message: "no" });
  }
  return c.text(`call ${count("errors")}`);
});

app.get("/stream", cache("stream"), (c) =>
  stream(c, async (out) => {
    await out.write(`call ${count("stream")}`);
    if (c.req.header("x-fail")) throw new Error("halfway");
    await out.write(", whole");
  }, () => {}));
app.get(
  "/events",
  cache("events"),
  (c) => streamSSE(c, (out) => out.writeSSE({ data: String(count("events")) })),
);

const onLimit = ({ remaining }, request, c) => c.json([remaining, request.method], 429);
app.get("/limits", limit("outer", { onLimit }), limit("inner"), (c) => c.text("in"));
const wrapped = cache("wrapped");
app.get("/wrapped", (c, next) => wrapped(c, next), page("wrapped"));
app.use("/missing", cache("missing"));
app.get(
  "/gone",
  (c, next) => (setCookie(c, "visitor", c.req.header("x-me")), next()),
  cache("gone", { statuses: [404] }),
  (c) => c.text(`gone ${count("gone")}`, 404),
);
app.notFound((c) => c.text(`fallback ${count("missing")}`));

const [hostname, port] = ["127.0.0.1", 0];
const onListen = ({ port }) => console.log(`port ${port}`);
if (globalThis.Bun) onListen(Bun.serve({ hostname, port, fetch: app.fetch }));
else if (globalThis.Deno) Deno.serve({ hostname, port, onListen }, app.fetch);
else (await import("@hono/node-server")).serve({ hostname, port, fetch: app.fetch }, onListen);
