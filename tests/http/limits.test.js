import assert from "node:assert/strict";
import { Hono } from "hono";
import { clientAddress, limitRequests } from "../../lib/http/mod.ts";
import { startAgent } from "../support/agent.js";
import { ask, serve } from "../support/http.js";
import { OTHER, SAME } from "../support/process.js";
import { startProxy } from "../support/proxy.js";
import { startRedis } from "../support/redis.js";
import { contract, open, openFake } from "../support/services.js";
import { failureOf, test, until } from "../support/test.js";

async function verdicts(limiter, key, count) {
  let text = "";
  while (text.length < count) text += (await limiter.take(key)).allowed ? "y" : "n";
  return text;
}

test("limits are read as people write them", (scope) => {
  const { rateLimit } = open(scope);
  for (
    const [limit, count, windowMs] of [
      ["10/second", 10, 1000],
      ["5/15minutes", 5, 900_000],
      ["100 per hour", 100, 3_600_000],
      [" 1,000 Requests / Day ", 1000, 86_400_000],
      ["3 every 1h30m", 3, 5_400_000],
      ["10r/s", 10, 1000],
    ]
  ) {
    const { quota } = rateLimit({ name: "l", limit });
    assert.deepEqual([quota.limit, quota.windowMs], [count, windowMs]);
  }
  for (const limit of [10, "", "10", "0/s", "-1/s", "1.5/s", "1,5/s", "5/15", "5/0s", "5/moon"]) {
    assert.throws(() => rateLimit({ name: "l", limit }), /as limit: expected a count and a period/);
  }
  assert.throws(() => rateLimit({ name: "l", limit: "1/s", onOutage: "x" }), /onOutage/);
});

contract("costs, resets, bans and separate counts", async (open) => {
  const { rateLimit } = open();
  const limiter = rateLimit({ name: "a", limit: "5/hour" });
  assert.equal((await limiter.take("b:k", 4)).remaining, 1);
  const refused = await limiter.take("b:k", 2);
  assert.deepEqual([refused.allowed, refused.remaining], [false, 1]);
  assert.ok(refused.retryAfterMs > 3_000_000);
  assert.equal(await verdicts(rateLimit({ name: "a", limit: "5/hour" }), "b:k", 2), "yn");
  assert.equal(await verdicts(rateLimit({ name: "a:b", limit: "1/hour" }), "k", 2), "yn");
  assert.deepEqual(await limiter.reset("b:k"), { shared: true });
  assert.equal(await verdicts(limiter, "b:k", 6), "yyyyyn");
  await assert.rejects(limiter.take("k", 0), RangeError);

  const banning = rateLimit({ name: "ban", limit: "1/minute", ban: "1h" });
  assert.equal(await verdicts(banning, 7, 2), "yn");
  assert.ok((await banning.take("7")).retryAfterMs > 3_000_000);

  const double = rateLimit({ name: "w", limit: "1/hour" }).wrap((n) => 2 * n, { key: (n) => n });
  assert.deepEqual([await double(1), await double(2)], [2, 4]);
  const { code, retryAfterMs } = await failureOf(double(1));
  assert.deepEqual([code, retryAfterMs > 0], ["RATE_LIMITED", true]);
});

test("a window ends on time, and knocking does not lengthen a ban", async (scope) => {
  const { rateLimit, clock } = openFake(scope);
  const limiter = rateLimit({ name: "l", limit: "2/minute", ban: "1h" });
  await limiter.take("k", 2);
  await clock.advance("1m");
  assert.equal(await verdicts(limiter, "k", 3), "yyn");
  await clock.advance("59m");
  assert.equal((await limiter.take("k")).retryAfterMs, 60_000);
  await clock.advance("1m");
  assert.equal(await verdicts(limiter, "k", 2), "yy");
});

test("processes share an exact count while scripts are being flushed", async (scope) => {
  const redis = await startRedis(scope);
  const options = { redis: redis.url, redisTimeout: "30s" };
  const agents = await Promise.all([SAME, OTHER].map((each) => startAgent(scope, each, options)));
  let counts;
  Promise.all(agents.map((agent) =>
    agent.run(async ({ rateLimit }) => {
      const limiter = rateLimit({ name: "l", limit: "1000/hour" });
      let allowed = 0;
      await Promise.all(Array.from({ length: 10 }, async () => {
        for (let i = 0; i < 100; i++) if ((await limiter.take("k")).allowed) allowed++;
      }));
      return allowed;
    })
  )).then((result) => counts = result);
  while (!counts) await redis.call("SCRIPT", "FLUSH");
  assert.equal(counts[0] + counts[1], 1000);
  assert.ok(await redis.call("PTTL", "lastgood:default:limit:l:3600000:k") > 0);
});

test("a lost reply counts once, and still bans", async (scope) => {
  const redis = await startRedis(scope);
  const proxy = await startProxy(scope, redis.port);
  const { rateLimit, stats } = open(scope, { redis: proxy.url });
  const limiter = rateLimit({ name: "l", limit: "2/minute", ban: "1h" });
  const key = "lastgood:default:limit:l:60000:k";
  await until(() => stats().redis === "up");
  await limiter.take("k");
  for (const stored of ["2", "-1"]) {
    proxy.drop = (_, __, direction) => direction === "down";
    const taking = limiter.take("k");
    await until(async () => await redis.call("GET", key) === stored);
    proxy.heal().cut();
    await taking;
    await until(async () => (await limiter.reset("other")).shared);
    assert.equal(await redis.call("GET", key), stored);
    assert.ok(await redis.call("PTTL", key) > 0);
  }
  assert.ok((await limiter.take("k")).retryAfterMs > 3_000_000);
});

test("onOutage decides while Redis is away, and a spent key stays refused", async (scope) => {
  const redis = await startRedis(scope);
  const { rateLimit, events, stats } = open(scope, { redis: redis.url });
  const [local, allow, deny] = [undefined, "allow", "deny"]
    .map((onOutage) => rateLimit({ name: `${onOutage}`, limit: "2/hour", onOutage }));
  await until(() => stats().redis === "up");
  await local.take("spent", 2);
  redis.freeze();
  assert.equal(await verdicts(local, "k", 3), "yyn");
  assert.equal(await verdicts(local, "spent", 1), "n");
  assert.equal(await verdicts(allow, "k", 3), "yyy");
  assert.equal(await verdicts(deny, "k", 3), "nnn");
  assert.ok(events("limit:error").length > 0);
  redis.thaw();
  await until(async () => (await deny.take("k")).allowed);
});

test("limitRequests answers 429, whatever forwarding header the client sends", async (scope) => {
  const { rateLimit } = open(scope);
  const limited = (name) =>
    limitRequests(
      rateLimit({ name, limit: "2/minute" }),
      () => Response.redirect("http://a.test/"),
    );
  const inHono = limited("hono");
  const app = new Hono().get("/", (c) => inHono(c.req.raw, c));
  for (const [name, handler] of [["plain", limited("plain")], ["hono", app.fetch]]) {
    const url = serve(scope, handler);
    const answers = [];
    for (const n of [1, 2, 3]) {
      answers.push(await ask(url, { headers: { "x-forwarded-for": `192.0.2.${n}` } }));
    }
    assert.deepEqual(answers.map(({ status }) => status), [302, 302, 429]);
    const [{ headers: first }, , { headers: last }] = answers;
    assert.equal(first["ratelimit-policy"], `"${name}";q=2;w=60`);
    assert.equal(first.ratelimit, `"${name}";r=1;t=60`);
    assert.deepEqual([last["ratelimit-remaining"], last["retry-after"] > 0], ["0", true]);
  }
});

test("clientAddress believes only the named proxies, and groups IPv6", async (scope) => {
  const key = clientAddress({ trustProxies: ["127.0.0.1", "10.0.0.0/8"] });
  const url = serve(scope, (request, info) => new Response(key(request, info)));
  for (
    const [forwarded, expected] of [
      ["198.51.100.1, 192.0.2.1:5000, 10.1.2.3", "192.0.2.1"],
      ["[2001:DB8:1:2:3:4:5:6]:443", "2001:db8:1:2::/64"],
      ["::ffff:192.0.2.9", "192.0.2.9"],
      ["192.0.2.1, nonsense", "127.0.0.1"],
    ]
  ) {
    assert.equal((await ask(url, { headers: { "x-forwarded-for": forwarded } })).text, expected);
  }
  const request = new Request(url, { headers: { forwarded: 'for="[2001:db8:1:2::1]";by=x' } });
  const standard = clientAddress({ trustProxies: ["::1"], header: "Forwarded", ipv6Prefix: 48 });
  assert.equal(standard(request, { remoteAddr: { hostname: "::1" } }), "2001:db8:1::/48");
  assert.equal(standard(request, { remoteAddr: { hostname: "192.0.2.5" } }), "192.0.2.5");
  assert.throws(() => standard(request), /Cannot find the client's address/);
  assert.throws(() => clientAddress({ trustProxies: ["10.0.0.0/33"] }), /a trusted proxy/);
});

contract("a limiter that is not enabled allows everything, and counts nothing", async (open) => {
  const { rateLimit } = open();
  const options = { name: "l", limit: "1/hour" };
  assert.equal(await verdicts(rateLimit({ ...options, enabled: false }), "k", 3), "yyy");
  assert.equal(await verdicts(rateLimit(options), "k", 2), "yn");
  assert.throws(() => rateLimit({ ...options, enabled: "false" }), /as enabled/);
});

test("a request that is skipped is neither counted nor refused", async (scope) => {
  const limiter = open(scope).rateLimit({ name: "l", limit: "1/hour" });
  const skip = (request) => request.url.endsWith("/health");
  const url = serve(scope, limitRequests(limiter, () => new Response(), { skip }));
  const seen = [];
  for (const path of ["/health", "/", "/", "/health"]) {
    const { status, headers } = await ask(url + path);
    seen.push([status, headers["ratelimit-remaining"]]);
  }
  assert.deepEqual(seen, [[200, undefined], [200, "0"], [429, "0"], [200, undefined]]);
});

test("a limiter that is not enabled needs no address, and adds no headers", async (scope) => {
  const limiter = open(scope).rateLimit({ name: "l", limit: "1/hour", enabled: false });
  const handler = limitRequests(limiter, () => new Response());
  const { status, headers } = await handler(new Request("http://localhost/"));
  assert.deepEqual([status, headers.get("ratelimit")], [200, null]);
});
