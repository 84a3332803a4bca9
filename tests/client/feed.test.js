// What a feed gives out, and to whom.
import assert from "node:assert/strict";
import { hostname } from "node:os";
import { join } from "node:path";
import { serveFeed } from "../../lib/http/mod.ts";
import { changes, defineDataset } from "../../mod.ts";
import { codeUnder, importFromDocs } from "../support/docs.js";
import { large, openClient, startFeed } from "../support/feeds.js";
import { ask, serve } from "../support/http.js";
import { startNginxTier } from "../support/nginx_tier.js";
import { root, RUN, SAME, start } from "../support/process.js";
import { startRedis } from "../support/redis.js";
import { startFleet } from "../support/rollouts.js";
import { ON_REQUEST, open } from "../support/services.js";
import { PRODUCTS, products, repriced } from "../support/tables.js";
import { test, until } from "../support/test.js";

const contentUrls = ({ urls }) => urls.filter((url) => /&(value|part)=/.test(url));
const statusesOf = async (
  urls,
  options,
) => [...new Set(await Promise.all(urls.map(async (url) => (await ask(url, options)).status)))];

test("a feed under a read-only user serves no checkpoint, error, host or unlisted dataset", async (scope) => {
  const redis = await startRedis(scope);
  await redis.call(
    "ACL",
    "SETUSER",
    "feed",
    "on",
    ">pw",
    "~lastgood:*",
    "&lastgood:*",
    "+@read",
    "+subscribe",
    "+unsubscribe",
    "+@connection",
    "+time",
    "+info",
  );
  const { bg } = open(scope, { redis: redis.url });
  let load = ({ setCheckpoint }) => (setCheckpoint("secret cursor"), large("k"));
  const writer = bg.write("k", (context) => load(context), ON_REQUEST);
  await writer.refresh();
  load = () => Promise.reject(new Error("secret failure"));
  await assert.rejects(writer.refresh(), /secret failure/);
  await bg.publish("private", large("private"));

  const feed = startFeed(scope, { redis: redis.url.replace("//", "//feed:pw@") }, {
    datasets: ["k"],
  });
  await openClient(scope, feed.url).read("k").ready();
  const { text, headers } = await ask(`${feed.url}?lastgood=1&news=k&news=private`);
  assert.doesNotMatch(text, new RegExp(`secret|${hostname()}`));
  assert.deepEqual(JSON.parse(text).datasets.map(({ status }) => status), [undefined, 404]);
  assert.equal(headers["cache-control"], "private, no-store");
  assert.match((await ask(contentUrls(feed)[0])).headers["cache-control"], /^public.*immutable/);

  const everything = startFeed(scope, { redis: redis.url }, { datasets: ["private"] });
  await openClient(scope, everything.url).read("private").ready();
  assert.deepEqual(
    await statusesOf([contentUrls(everything)[0].replace(everything.url, feed.url)]),
    [404],
  );
});

for (
  const [how, withdraw] of Object.entries({
    rejected: (bg, key) => bg.reject(key),
    "behind a pin": async (bg, key) => bg.pin(key, (await bg.history(key))[1].version),
  })
) {
  test(`a version that is ${how} cannot be fetched by its URLs`, async (scope) => {
    const { url: redis } = await startRedis(scope);
    const { bg } = open(scope, { redis });
    const feed = startFeed(scope, { redis }, { datasets: ["k", PRODUCTS] });
    const { read } = openClient(scope, feed.url);
    const rows = products(20_000);
    await Promise.all([bg.publish("k", large("good")), bg.publish(PRODUCTS, rows)]);
    const mirrors = await Promise.all([read("k").ready(), read(PRODUCTS).ready()]);
    const versions = () => mirrors.map((mirror) => mirror.status().version);
    const [goodUrls, good] = [contentUrls(feed), versions()];
    await Promise.all([
      bg.publish("k", large("bad")),
      bg.publish(PRODUCTS, repriced(rows, 0, 2000)),
    ]);
    await until(() => versions().every((version, i) => version > good[i]));
    const [badUrls, bad] = [contentUrls(feed).slice(goodUrls.length), versions()];
    assert.ok(badUrls.length >= 2);
    assert.deepEqual(await statusesOf(badUrls), [200]);

    for (const key of ["k", PRODUCTS]) await withdraw(bg, key);
    await until(() => String(versions()) === String(good));
    assert.deepEqual([await statusesOf(badUrls), await statusesOf(goodUrls)], [[404], [200]]);
    assert.doesNotMatch(
      (await ask(`${feed.url}?lastgood=1&news=k`)).text,
      new RegExp(`version\\\\":${bad[0]}`),
    );
  });
}

test("a client gets a version only once its roll-out has passed", async (scope) => {
  const { url: redis } = await startRedis(scope);
  const { publish, settled } = await startFleet(scope, redis, { count: 2 });
  const feed = startFeed(scope, { redis }, { datasets: ["k"] });
  const mirror = await openClient(scope, feed.url).read("k").ready();
  const seen = [];
  mirror.onChange(({ word }) => seen.push(word));
  await publish("bad");
  await assert.rejects(settled(), { code: "REJECTED" });
  assert.doesNotMatch(
    (await ask(`${feed.url}?lastgood=1&news=k`)).text,
    new RegExp(`does not work|${hostname()}`),
  );
  await mirror.ready({ atLeast: (await publish("good")).version });
  assert.deepEqual(seen, ["good"]);
});

test("with authorize, every URL needs it, and no reply is public", async (scope) => {
  const authorize = ({ headers }, key) => {
    if (headers.has("x-throw")) throw new Error("secret");
    return Promise.resolve(headers.get("x-key") === key || headers.get("x-truthy"));
  };
  const feed = startFeed(scope, {}, { datasets: ["k", "other"], authorize });
  for (const key of ["k", "other"]) await feed.bg.publish(key, large(key));
  let key = "k";
  const { read } = openClient(scope, feed.url, { headers: () => ({ "x-key": key }) });
  const [, other] = [await read("k").ready(), read("other")];
  await until(() => /403/.test(other.status().error?.message));
  const urls = [`${feed.url}?lastgood=1&news=k`, ...contentUrls(feed)];
  for (const headers of [{}, { "x-key": "other" }, { "x-throw": "1" }, { "x-truthy": "1" }]) {
    assert.deepEqual(await statusesOf(urls, { headers }), [403]);
  }
  for (const url of urls) {
    assert.match(
      (await ask(url, { headers: { "x-key": "k" } })).headers["cache-control"],
      /^private/,
    );
  }
  key = "other";
  await other.ready();
});

test("malformed and oversized requests are refused, and waiting ones are limited", async (scope) => {
  const { service, bg } = open(scope);
  const handler = serveFeed(service, {
    datasets: ["k"],
    maxWaiting: 2,
    cors: ["https://a.example"],
  });
  const send = (query, init) => handler(new Request(`http://feed.invalid/?${query}`, init));
  for (
    const [query, status] of [
      ["", 400],
      ["lastgood=2&news=k", 400],
      ["lastgood=1&news=k~1.2", 400],
      ["lastgood=1&news=k&wait=soon", 400],
      ["lastgood=1&dataset=k&part=../../x", 400],
      ["lastgood=1&dataset=k&part=1-a.0", 404],
      ["lastgood=1&dataset=__proto__&value=1.a", 404],
      [`lastgood=1${"&news=k".repeat(101)}`, 400],
      [`lastgood=1&news=${"k".repeat(9000)}`, 414],
    ]
  ) assert.equal((await send(query)).status, status, query.slice(0, 60));
  assert.equal((await send("lastgood=1&news=k", { method: "POST" })).status, 405);

  const [query, leaving] = ["lastgood=1&news=k~0.0.0&wait=0", new AbortController()];
  const [left, first, third] = [
    send(query, { signal: leaving.signal }),
    send(query),
    await send(query),
  ];
  assert.equal(third.status, 503);
  leaving.abort();
  await left;
  const second = send(query);
  await bg.publish("k", 1);
  assert.deepEqual([(await first).status, (await second).status], [200, 200]);

  const allowed = async (origin) =>
    (await send("", { method: "OPTIONS", headers: { origin } })).headers.get(
      "access-control-allow-origin",
    );
  assert.deepEqual([await allowed("https://a.example"), await allowed("https://b.example")], [
    "https://a.example",
    null,
  ]);
  assert.throws(
    () => serveFeed(service, { datasets: ["k"], cors: ["https://a.example/"] }),
    /no path/,
  );
  assert.throws(() => serveFeed(service, { datasets: "k" }), /an array/);
});

test("while Redis is down, a feed serves what it holds, with its true age", async (scope) => {
  const redis = await startRedis(scope);
  const { bg, close } = open(scope, { redis: redis.url });
  await bg.publish(PRODUCTS, products(20_000));
  await bg.write("k", () => large("k"), { every: "300ms" }).refresh();
  const feed = startFeed(scope, { redis: redis.url }, { datasets: ["k", PRODUCTS] });
  await close();
  const before = openClient(scope, feed.url);
  const { confirmedAt } = (await before.read("k").ready()).status();
  await before.read(PRODUCTS).ready();
  await redis.stop();

  const { read } = openClient(scope, feed.url);
  assert.equal((await read(PRODUCTS).ready()).get().size, 20_000);
  const mirror = await read("k").ready();
  await until(() => mirror.status().state === "stale");
  assert.ok(mirror.status().confirmedAt >= confirmedAt && mirror.status().ageMs >= 600);
  await redis.restart({ empty: true });
  await open(scope, { redis: redis.url }).bg.publish("k", large("back"));
  await until(() => mirror.get().word === "back");
});

test("Redis is read once for many clients, and a feed keeps no more than maxBytes", async (scope) => {
  const redis = await startRedis(scope);
  const { bg } = open(scope, { redis: redis.url });
  const sent = async () =>
    Number(/total_net_output_bytes:(\d+)/.exec(await redis.call("INFO", "stats"))[1]);
  await bg.publish("k", large("k", 1e6));
  for (const [maxBytes, copies] of [[undefined, 1], [100_000, 5]]) {
    const before = await sent();
    const feed = startFeed(scope, { redis: redis.url }, { datasets: ["k"], maxBytes });
    for (let i = 0; i < 5; i++) await openClient(scope, feed.url).read("k").ready();
    assert.equal(Math.round((await sent() - before) / (await bg.status())[0].bytes), copies);
  }
});

test("behind nginx, clients share one download and one waiting request", async (scope) => {
  const feed = startFeed(scope, {}, { datasets: ["k"] });
  const url = await startNginxTier(scope, feed.url);
  await feed.bg.publish("k", large("first"));
  const mirrors = await Promise.all(
    Array.from({ length: 50 }, () => openClient(scope, url).read("k").ready()),
  );
  for (const word of ["second", "third"]) {
    await feed.bg.publish("k", large(word));
    await until(() => mirrors.every((mirror) => mirror.get().word === word));
  }
  assert.equal(contentUrls(feed).length, 3);
  assert.ok(feed.urls.length < 25, `${feed.urls.length} requests`);
}, { needs: "nginx" });

test("lastgood serve says whether it is open, and obeys its token", async (scope) => {
  const redis = await startRedis(scope);
  const { bg } = open(scope, { redis: redis.url });
  const dataset = defineDataset("k", { schemaVersion: 2 });
  await bg.publish(dataset, large("k", 1e6));
  const launch = (...flags) =>
    start(scope, [
      ...RUN[SAME],
      join(root, "lib/cli/main.ts"),
      "serve",
      "k",
      "later",
      "--port",
      "0",
      "--redis",
      redis.url,
      ...flags,
    ]);
  const [, url] = await launch().printed(/(http:\/\/127\.0\.0\.1:\d+)\. It is open to all/);
  const { read } = openClient(scope, url);
  const later = read("later");
  assert.equal((await read(dataset).ready()).get().word, "k");
  await bg.publish("later", 1);
  await later.ready();

  const guarded = launch("--token", "secret");
  const [, other] = await guarded.printed(/(http:\S+)\. It needs the token/);
  await assert.rejects(openClient(scope, other).read("later").refresh(), /403/);
  await openClient(scope, other, { headers: { authorization: "Bearer secret" } }).read("later")
    .ready();
  guarded.signal("SIGTERM");
  assert.equal((await guarded.exited).code, 0);
});

test("the recipe for tenants gives each only its own rows", async (scope) => {
  const { service, bg } = open(scope);
  const { defineTable } = await import("../../lib/client/mod.ts");
  const orders = defineTable("orders", { key: "id" });
  await bg.publish(orders, [{ id: 1, tenant: "acme" }, { id: 2, tenant: "bolt" }]);
  const [code] = codeUnder("docs/clients.md", "A slice for each tenant");
  const url = serve(scope, (await importFromDocs(scope, code, { service })).handler);
  const { read } = openClient(scope, url, { headers: { authorization: "Bearer secret-a" } });
  const mirror = await read(defineTable("orders/acme", { key: "id" })).ready();
  assert.deepEqual([...mirror.get().keys()], [1]);
  const put = [{ id: 1, tenant: "bolt" }, { id: 3, tenant: "acme" }];
  await mirror.ready({ atLeast: (await bg.publish(orders, changes({ put }))).version, of: orders });
  assert.deepEqual([...mirror.get().keys()], [3]);
  await assert.rejects(read(defineTable("orders/bolt", { key: "id" })).refresh(), /403/);
});

test("a version that came and went behind a pin is never given out", async (scope) => {
  const feed = startFeed(scope, {}, { datasets: ["k"] });
  const { bg } = feed;
  await bg.pin("k", (await bg.publish("k", "good")).version);
  const { version } = await bg.publish("k", "never served");
  await bg.publish("k", "mended");
  await bg.unpin("k");
  assert.doesNotMatch(
    (await ask(`${feed.url}?lastgood=1&news=k&confirm`)).text,
    new RegExp(`version\\\\":${version}`),
  );
});
