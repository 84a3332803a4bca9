import assert from "node:assert/strict";
import { gzipSync } from "node:zlib";
import { Hono } from "hono";
import { signed } from "../../lib/codec/mod.ts";
import { cacheResponses, serveMirror } from "../../lib/http/mod.ts";
import { superjsonCodec } from "../../mod.ts";
import { startAgent } from "../support/agent.js";
import { ask, serve } from "../support/http.js";
import { OTHER } from "../support/process.js";
import { startRedis } from "../support/redis.js";
import { contract, open, openFake, origin } from "../support/services.js";
import { gate, test, until } from "../support/test.js";

/** Serves a cached handler that by default answers with the number of its call. */
function site(scope, { service }, options = {}, init = {}) {
  const handler = origin(() => new Response(String(handler.calls.length), init));
  const url = serve(scope, cacheResponses(service, handler, { name: "s", ttl: "1m", ...options }));
  const get = (headers, path = "/", method) => ask(url + path, { headers, method });
  const seen = async (...args) => {
    const { headers, text } = await get(...args);
    return `${headers["x-cache"]} ${text}`;
  };
  return { handler, url, get, seen };
}

contract("a response is cached by host, path and query, with its headers", async (open, scope) => {
  const { seen, get } = site(scope, open(), { stale: "10s" });
  const miss = await get();
  assert.match(miss.headers["cache-status"], /^lastgood; fwd=miss; stored; ttl=(59|60)$/);
  const hit = await get();
  assert.deepEqual([miss.headers["x-cache"], hit.headers["x-cache"]], ["MISS", "HIT"]);
  assert.equal(hit.headers["cache-control"], "max-age=60, stale-while-revalidate=10");
  assert.match(hit.headers["content-type"], /^text\/plain/);
  assert.equal(await seen({}, "/?a"), "MISS 2");
  assert.equal(await seen({}, "/a"), "MISS 3");
  assert.equal(await seen({ host: "other.test" }), "MISS 4");
  const unmodified = await get({ "if-none-match": `"x", W/${hit.headers.etag}` });
  assert.deepEqual([unmodified.status, unmodified.headers.etag], [304, hit.headers.etag]);
});

contract("neither of two users sees the other's body or cookie", async (open, scope) => {
  const opened = open();
  for (
    const [name, init] of Object.entries({
      cookie: (user) => ({ headers: { "set-cookie": `user=${user}` } }),
      private: () => ({ headers: { "cache-control": "max-age=60, Private" } }),
      noStore: () => ({ headers: { "cache-control": "no-store" } }),
      varyAll: () => ({ headers: { vary: "*" } }),
      denied: () => ({ status: 403 }),
      broken: () => ({ status: 500 }),
    })
  ) {
    const { handler, get } = site(scope, opened, { name });
    const held = gate();
    handler.answer(async ({ headers }) => {
      const user = headers.get("x-user");
      await held.promise;
      return new Response(user, init(user));
    });
    const together = ["a", "b", "c"].map((user) => get({ "x-user": user }));
    await until(() => opened.stats().caches.at(-1).tiers.memory.misses === 3);
    held.resolve();
    const all = [...await Promise.all(together), await get({ "x-user": "d" })];
    assert.deepEqual(all.map(({ text }) => text), ["a", "b", "c", "d"], name);
    for (const { text, headers } of all) {
      assert.deepEqual(headers["set-cookie"], name === "cookie" ? [`user=${text}`] : undefined);
    }
  }
});

test("credentials bypass the cache unless there is a key", async (scope) => {
  const opened = open(scope);
  const plain = site(scope, opened);
  await plain.get();
  assert.equal(await plain.seen({ cookie: "a=1" }), "BYPASS 2");
  assert.equal(await plain.seen({ authorization: "a" }), "BYPASS 3");
  assert.equal(await plain.seen(), "HIT 1");

  const key = ({ headers }) => headers.get("authorization");
  const { seen, get } = site(scope, opened, { name: "keyed", key });
  assert.equal(await seen({ authorization: "a" }), "MISS 1");
  assert.equal(await seen({ authorization: "b" }), "MISS 2");
  assert.equal(await seen({ authorization: "a" }), "HIT 1");
  assert.equal(await seen(), "BYPASS 3");
  assert.match((await get({ authorization: "a" })).headers["cache-control"], /^private/);
});

test("whatever the first request is, a plain one elsewhere gets it whole", async (scope) => {
  const redis = await startRedis(scope);
  const other = await startAgent(scope, OTHER, { redis: redis.url });
  const elsewhere = await other.run(async (context) => {
    const { cacheResponses } = await context.import("../../lib/http/mod.ts");
    const { serve } = await context.import("./http.js");
    const options = { name: "s", ttl: "1m" };
    return serve(
      { defer() {} },
      cacheResponses(context.service, () => new Response("whole"), options),
    );
  });
  const { handler, get } = site(scope, open(scope, { redis: redis.url }));
  handler.answer(({ method, headers }) => {
    if (headers.has("x-fail")) throw new Error("failed");
    if (headers.has("if-none-match")) return new Response(null, { status: 304 });
    if (headers.has("range")) return new Response("w", { status: 206 });
    return new Response(method === "HEAD" ? null : "whole");
  });
  const host = "site.test";
  const etags = new Set();
  for (
    const [path, headers, method, status, then] of [
      ["/conditional", { "if-none-match": '"old"' }, "GET", 200, "HIT"],
      ["/head", {}, "HEAD", 200, "HIT"],
      ["/range", { range: "bytes=0-0" }, "GET", 206, "MISS"],
      ["/fails", { "x-fail": "1" }, "GET", 500, "MISS"],
    ]
  ) {
    assert.equal((await get({ host, ...headers }, path, method)).status, status);
    const plain = await ask(elsewhere + path, { headers: { host } });
    assert.deepEqual([plain.status, plain.text, plain.headers["x-cache"]], [200, "whole", then]);
    etags.add(plain.headers.etag);
  }
  assert.equal(etags.size, 1);
  assert.equal((await get({ host }, "/head", "HEAD")).headers["content-length"], "5");
});

test("a cold URL is one call across services, but unshared ones do not queue", async (scope) => {
  const redis = await startRedis(scope);
  const services = [1, 2, 3].map(() => open(scope, { redis: redis.url }));
  const sites = services.map((each) => site(scope, each));
  const calls = () => sites.reduce((total, { handler }) => total + handler.calls.length, 0);
  const askAll = (path) =>
    Promise.all([...sites, ...sites].map(({ get }) => get({ host: "site.test" }, path)));
  let held = gate();
  let headers = {};
  for (const { handler } of sites) {
    handler.answer(() => held.promise.then(() => new Response("x", { headers })));
  }
  const cold = askAll("/");
  await until(() => services.every(({ stats }) => stats().caches[0].tiers.memory.misses === 2));
  held.resolve();
  assert.ok((await cold).every(({ text }) => text === "x"));
  assert.equal(calls(), 1);

  headers = { "cache-control": "private" };
  await askAll("/private");
  held = gate();
  const again = askAll("/private");
  await until(() => calls() === 13);
  held.resolve();
  await again;
});

contract("variants and encoded bodies are kept apart, as bytes", async (open, scope) => {
  const { handler, seen, get } = site(scope, open(), { memory: false });
  handler.answer(({ headers }) =>
    new Response(headers.get("accept-language"), { headers: { vary: "Accept-Language" } })
  );
  for (const word of ["MISS", "HIT"]) {
    for (const language of ["de", "fr", "en"]) {
      assert.equal(await seen({ "accept-language": language }), `${word} ${language}`);
    }
  }
  assert.equal(await seen({ "accept-language": "fr", "cache-control": "no-cache" }), "MISS fr");

  const bytes = Uint8Array.from({ length: 256 }, (_, i) => i);
  handler.answer(({ headers }) =>
    headers.has("accept-encoding")
      ? new Response(gzipSync(bytes), { headers: { "content-encoding": "gzip" } })
      : new Response(bytes)
  );
  for (const word of ["MISS", "HIT"]) {
    const [zipped, plain] = [await get({ "accept-encoding": "gzip" }, "/b"), await get({}, "/b")];
    assert.deepEqual([zipped.headers["x-cache"], plain.headers["x-cache"]], [word, word]);
    assert.deepEqual([[...zipped.body], [...plain.body]], [[...gzipSync(bytes)], [...bytes]]);
  }
});

test("large bodies and endless streams pass through", async (scope) => {
  const { handler, url, get } = site(scope, open(scope), { maxBodyBytes: 1000 });
  handler.answer(() => new Response("x".repeat(100_000)));
  const large = await get();
  assert.deepEqual([large.text.length, large.headers["x-cache"]], [100_000, "BYPASS"]);

  for (const [path, type] of [["/events", "text/event-stream"], ["/lines", "text/x-lines"]]) {
    let source, cancelled;
    handler.answer(() => {
      const body = new ReadableStream({
        start: (controller) => (source = controller).enqueue(new Uint8Array([1])),
        cancel: () => cancelled = true,
      });
      return new Response(body, { headers: { "content-type": type } });
    });
    const leave = new AbortController();
    const headers = { "accept-encoding": "identity" };
    const reader = (await fetch(url + path, { headers, signal: leave.signal })).body.getReader();
    assert.deepEqual([...(await reader.read()).value], [1]);
    source.enqueue(new Uint8Array([2]));
    assert.deepEqual([...(await reader.read()).value], [2]);
    leave.abort();
    await until(() => cancelled || source.enqueue(new Uint8Array([3])));
    assert.ok(handler.calls.at(-1)[0].signal.aborted);
  }
});

test("a request can refresh or bypass, unless that is turned off", async (scope) => {
  const opened = openFake(scope);
  const { seen, get } = site(scope, opened);
  const control = (value) => ({ "cache-control": value });
  assert.equal((await get(control("only-if-cached"))).status, 504);
  await get();
  assert.equal(await seen(control("no-store")), "BYPASS 2");
  assert.equal(await seen(control("no-cache")), "MISS 3");
  assert.equal(await seen(control("max-age=0")), "MISS 4");
  await opened.clock.advance("10s");
  assert.equal(await seen(control("max-age=11")), "HIT 4");
  assert.equal((await get()).headers.age, "10");
  assert.equal(await seen(control("min-fresh=55")), "MISS 5");

  const deaf = site(scope, opened, { name: "deaf", obeyRequests: false, header: "X-Mine" });
  await deaf.get();
  const { headers } = await deaf.get(control("no-cache, no-store"));
  assert.deepEqual([headers["x-mine"], headers["x-cache"]], ["HIT", undefined]);
});

test("stale responses are served only as far as options and headers allow", async (scope) => {
  const opened = openFake(scope);
  const { clock } = opened;
  const { handler, seen, get } = site(scope, opened, { stale: "1m", staleIfError: "1h" });
  await get();
  await clock.advance("61s");
  assert.equal(await seen(), "STALE 1");
  await until(async () => await seen() === "HIT 2");
  await clock.advance("10m");
  handler.answer(() => new Response("down", { status: 503 }));
  assert.equal(await seen(), "STALE 2");
  handler.answer(() => new Response("gone", { status: 404 }));
  assert.equal(await seen(), "BYPASS gone");
  handler.answer(() => new Response("down", { status: 503 }));
  assert.equal(await seen(), "BYPASS down");

  const headers = { "cache-control": "max-age=10, must-revalidate", age: "4" };
  const strict = site(scope, opened, { name: "strict", stale: "1h" }, { headers });
  await strict.get();
  await clock.advance("5s");
  assert.equal((await strict.get()).headers.age, "9");
  await clock.advance("1s");
  assert.equal(await strict.seen(), "MISS 2");
});

contract("in a Hono app, tags and writes to the URL invalidate", async (open, scope) => {
  const { service, cache } = open();
  let calls = 0;
  const cached = cacheResponses(service, (_, c) => c.json([c.req.param("id"), ++calls]), {
    name: "s",
    ttl: "1m",
    tags: (_, c) => [`user:${c.req.param("id")}`],
  });
  const url = serve(scope, new Hono().all("/:id", (c) => cached(c.req.raw, c)).fetch);
  const get = async (path, method) => JSON.parse((await ask(url + path, { method })).text);
  assert.deepEqual([await get("/1"), await get("/2")], [["1", 1], ["2", 2]]);
  await cache.invalidateTags(["user:1"]);
  assert.deepEqual([await get("/1"), await get("/2")], [["1", 3], ["2", 2]]);
  await get("/2", "PUT");
  assert.deepEqual([await get("/1"), await get("/2")], [["1", 3], ["2", 5]]);
});

test("Hono's middleware and our own stale answer leave no headers in the cache", async (scope) => {
  const { service, cache } = open(scope);
  let calls = 0;
  let held = undefined;
  const handler = async (_, c) => (await held?.promise, c.json([c.get("shop"), ++calls]));
  const cached = cacheResponses(service, handler, {
    name: "s",
    ttl: "1m",
    stale: "1m",
    tags: ["t"],
  });
  const app = new Hono().use((c, next) => {
    c.set("shop", "a");
    c.header("x-visitor", c.req.header("x-me"));
    return next();
  }).get("/", (c) => cached(c.req.raw, c));
  const url = serve(scope, app.fetch);
  const first = await ask(url, { headers: { "x-me": "ada" } });
  assert.notEqual((await ask(url, { headers: { "x-me": "bob" } })).headers["x-visitor"], "ada");
  await cache.expireTags(["t"]);
  held = gate();
  assert.equal((await ask(url)).headers["x-cache"], "STALE");
  held.resolve();
  const { headers } = await until(async () => {
    const answer = await ask(url);
    return answer.text === '["a",2]' && answer;
  });
  assert.deepEqual([headers["x-cache"], headers.etag === first.headers.etag], ["HIT", false]);
});

test("a fetched response that was compressed arrives readable", async (scope) => {
  const upstream = serve(scope, ({ url }) =>
    new Response(gzipSync("hello"), {
      headers: { "content-encoding": "gzip", "cache-control": url.split("?")[1] },
    }));
  const { handler, url } = site(scope, open(scope));
  handler.answer((request) => fetch(upstream + new URL(request.url).search));
  for (const control of ["public", "public", "private"]) {
    assert.equal(await (await fetch(`${url}/?${control}`)).text(), "hello");
  }
});

test("a handler that hangs is aborted, and its callers get a 504", async (scope) => {
  const opened = openFake(scope);
  const { handler, get } = site(scope, opened, { timeout: "1s" });
  handler.answer(() => gate().promise);
  const answers = Promise.all([get(), get()]);
  await until(() => opened.stats().caches[0].tiers.memory.misses === 2);
  await opened.clock.advance("1s");
  assert.deepEqual((await answers).map(({ status }) => status), [504, 504]);
  assert.deepEqual(handler.calls.map(([{ signal }]) => signal.aborted), [true]);
});

test("a service that signs its values accepts no unsigned response", async (scope) => {
  const { url: redis } = await startRedis(scope);
  await site(scope, open(scope, { redis })).get({ host: "site.test" });
  const codec = signed(superjsonCodec(), "sixteen characters");
  const { seen } = site(scope, open(scope, { redis, codec }));
  assert.equal(await seen({ host: "site.test" }), "MISS 1");
});

test("serveMirror waits for a value, then encodes each version once", async (scope) => {
  const { bg } = open(scope);
  let encodings = 0;
  const select = (value) => ({ toJSON: () => (encodings++, value) });
  const mirror = bg.read("k", { select, fallback: 0 });
  const url = serve(scope, serveMirror(mirror));
  const empty = await ask(url);
  assert.deepEqual([empty.status, empty.headers["retry-after"]], [503, "1"]);

  let value = { rates: new Map([["eur", 1n]]), seen: new Set([1]) };
  const writer = bg.write("k", () => value, { every: "1h" });
  await mirror.ready();
  const { text, headers: { etag } } = await ask(url);
  assert.equal(text, '{"rates":{"eur":"1"},"seen":[1]}');
  assert.equal((await ask(url, { headers: { "if-none-match": etag } })).status, 304);
  assert.equal((await ask(url, { method: "POST" })).status, 405);
  assert.equal(encodings, 1);
  value = 2;
  await writer.refresh();
  assert.equal((await ask(url, { headers: { "if-none-match": etag } })).text, "2");
});

contract(
  "a status in `statuses` is stored like a 200, and no other error is",
  async (open, scope) => {
    const opened = open();
    const events = [];
    const options = { statuses: [404, 410], tags: ["t"], onEvent: ({ type }) => events.push(type) };
    const { seen, get } = site(scope, opened, options, { status: 404 });
    assert.deepEqual([await seen(), await seen(), (await get()).status], ["MISS 1", "HIT 1", 404]);
    assert.ok(events.includes("miss") && events.includes("hit"));
    assert.equal((await get({ "if-none-match": "*" })).status, 404);
    assert.equal(await seen({ authorization: "Bearer a" }), "BYPASS 2");
    await opened.cache.invalidateTags(["t"]);
    assert.equal(await seen(), "MISS 3");

    const unshared = [
      { status: 403 },
      { status: 500 },
      { status: 404, headers: { "set-cookie": "a=1" } },
      { status: 410, headers: { "cache-control": "private" } },
    ];
    for (const [i, init] of unshared.entries()) {
      const { get } = site(scope, opened, { ...options, name: `s${i}` }, init);
      assert.deepEqual([(await get()).text, (await get()).text], ["1", "2"]);
    }
    for (const statuses of [[500], [200], ["404"], 404]) {
      assert.throws(() => site(scope, opened, { statuses }), /statuses/);
    }
  },
);

test("an Age that is not a whole number is ignored", async (scope) => {
  const opened = open(scope);
  for (const [age, second] of [["7200", "2"], ["7200, 0", "2"], ["7200.0", "1"], ["7200;a", "1"]]) {
    const headers = { age, "cache-control": "max-age=3600" };
    const { get } = site(scope, opened, { name: age }, { headers });
    assert.deepEqual([(await get()).text, (await get()).text], ["1", second], age);
  }
});
