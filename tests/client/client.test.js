import assert from "node:assert/strict";
import { z } from "zod";
import * as client from "../../lib/client/mod.ts";
import { msgpackCodec, signed } from "../../lib/codec/mod.ts";
import { serveFeed } from "../../lib/http/mod.ts";
import { fileStore } from "../../lib/stores/mod.ts";
import { changes, defineDataset, defineTable, superjsonCodec } from "../../mod.ts";
import { large, openClient, startFeed } from "../support/feeds.js";
import { serve } from "../support/http.js";
import { startProxy } from "../support/proxy.js";
import { startRedis } from "../support/redis.js";
import { contract, open, openFake } from "../support/services.js";
import { countIn, keepChanging, product, PRODUCTS, products, repriced } from "../support/tables.js";
import { failureOf, test, until } from "../support/test.js";

async function fleet(scope, datasets, options) {
  const redis = await startRedis(scope);
  const feed = startFeed(scope, { redis: redis.url }, { datasets, ...options });
  return { ...open(scope, { redis: redis.url }), redis, feed, ...openClient(scope, feed.url) };
}

contract(
  "a client follows values and every kind of table, by one waiting request",
  async (open, scope) => {
    const { service, bg } = open();
    const packed = client.defineTable("packed", { key: "id", packed: true });
    const shop = client.defineTables("shop", { tables: { a: { key: "id" }, b: { key: "id" } } });
    const odd = defineDataset("a b/ü~@%&", {
      schemaVersion: 2,
      schema: z.object({ at: z.date() }),
    });
    const datasets = [odd, "large", PRODUCTS, packed, shop];
    const handler = serveFeed(service, { datasets });
    let [waiting, mostWaiting, bytes] = [0, 0, 0];
    async function fetch(url, init) {
      const isWaiting = url.includes("wait=");
      mostWaiting = Math.max(mostWaiting, waiting += isWaiting);
      const response = await handler(new Request(url, init));
      waiting -= isWaiting;
      bytes += (await response.clone().arrayBuffer()).byteLength;
      return response;
    }
    const rows = products(20_000);
    await bg.publish(odd, { at: new Date(1) });
    await bg.publish("large", large("first"));
    for (const table of [PRODUCTS, packed]) await bg.publish(table, rows);
    await bg.publish(shop, { a: products(3), b: [] });
    const { read } = openClient(scope, "http://feed.invalid/", { fetch });
    const sorted = { price: "price" };
    const mirrors = [
      read(odd),
      read("large"),
      read(PRODUCTS, { sorted }),
      read(packed, { sorted }),
      read(shop),
    ];
    const [value, big, plain, columns, several] = await Promise.all(
      mirrors.map((each) => each.ready()),
    );
    assert.deepEqual([value.get(), big.get().word, plain.get().get(7)], [
      { at: new Date(1) },
      "first",
      rows[7],
    ]);

    bytes = 0;
    for (const table of [PRODUCTS, packed]) {
      await bg.publish(
        table,
        changes({ put: [product(7, { price: 1 })] }),
      );
    }
    await bg.publish(shop, { b: products(2) });
    await until(() =>
      several.get().b.size === 2 && [plain, columns].every((each) => each.get().get(7).price === 1)
    );
    assert.deepEqual(columns.get().range("price", { limit: 1 }), [product(7, { price: 1 })]);
    assert.ok(bytes < 20_000, `${bytes} bytes`);
    assert.deepEqual([mostWaiting, value.status().state, value.status().source], [
      1,
      "fresh",
      "live",
    ]);

    // The packed table gets a new base, which the client fetches in the background.
    for (let from = 0; from < 4000; from += 200) {
      await bg.publish(
        packed,
        repriced(rows, from, 200),
      );
    }
    await until(async () => {
      await bg.publish(packed, repriced(rows, 3999, 1));
      return columns.get().count("price", { lt: 1 }) === 4000 &&
        columns.get().get(0) !== columns.get().get(0);
    });
  },
);

test("pins, rejections and atLeast reach a client", async (scope) => {
  const { bg, read } = await fleet(scope, ["k", "derived"]);
  bg.write("derived", ({ inputs }) => inputs.k, { inputs: { k: "k" } });
  const [one, two] = [await bg.publish("k", 1), await bg.publish("k", 2)];
  const mirror = await read("k").ready({ atLeast: two.version });
  assert.equal((await read("derived").ready({ atLeast: two.version, of: "k" })).get(), 2);
  await assert.rejects(mirror.ready({ atLeast: two.version + 1 }), /No such version/);
  await assert.rejects(read("derived").ready({ atLeast: 9e12, of: "k" }), /No such version/);

  await bg.pin("k", one.version);
  await until(() => mirror.get() === 1 && mirror.status().pinned);
  await assert.rejects(mirror.ready({ atLeast: two.version }), /is pinned/);
  await bg.unpin("k");
  await until(() => mirror.get() === 2);
  await bg.reject("k", { reason: "secret" });
  await until(() => mirror.get() === 1);
  await assert.rejects(mirror.ready({ atLeast: two.version }), /It has halted$/);
  await bg.publish("k", 3);
  await mirror.refresh();
  assert.equal(mirror.get(), 3);
  await mirror.reject(new Error("no"));
  assert.equal(mirror.get(), 1);
});

test("a client starts on an earlier version if its schema refuses the latest", async (scope) => {
  const { bg, read } = await fleet(scope, ["k"]);
  for (const value of [large("good"), "bad"]) await bg.publish("k", value);
  const mirror = await read(defineDataset("k", { schema: z.object({ word: z.string() }) })).ready();
  assert.deepEqual(mirror.get(), { word: "good" });
  await until(() => mirror.status().error?.code === "REJECTED");
});

const FAULTS = {
  "a login page": () =>
    new Response("<html>Sign in</html>", { headers: { "cache-control": "max-age=99" } }),
  "other JSON": () => Response.json({ datasets: [], now: 1 }),
  "a 502": () => new Response("", { status: 502 }),
  "a cut reply": async (next) => {
    const response = await next();
    const headers = [...response.headers].filter(([name]) => name !== "content-length");
    return new Response((await response.arrayBuffer()).slice(0, -5), { headers });
  },
};
for (const [name, fault] of Object.entries(FAULTS)) {
  for (const what of ["news", "value"]) {
    test(`${name} in place of the ${what} is an error, and the client recovers`, async (scope) => {
      const { bg, feed, read } = await fleet(scope, ["k"]);
      await bg.publish("k", large("first"));
      const mirror = await read("k").ready();
      feed.intercept = (request, next) => request.url.includes(`&${what}=`) ? fault(next) : next();
      await bg.publish("k", large("second"));
      await until(() => mirror.status().error?.code === "UNAVAILABLE");
      assert.ok(["first", ...what === "news" ? ["second"] : []].includes(mirror.get().word));
      feed.intercept = (_, next) => next();
      await until(() => mirror.get().word === "second" && !mirror.status().error);
    });
  }
}

test("a cache that has kept a wrong reply for a value's URL does not hold the client back", async (scope) => {
  const { bg, feed, read } = await fleet(scope, ["k"]);
  await bg.publish("k", large("first"));
  const mirror = await read("k").ready();
  const old = feed.urls.find((url) => url.includes("value="));
  feed.intercept = ({ url }, next) =>
    /value=[^&]*$/.test(url) ? feed.handler(new Request(old)) : next();
  const atLeast = (await bg.publish("k", large("second"))).version;
  assert.equal((await mirror.ready({ atLeast })).get().word, "second");
});

test("behind a balancer, a feed that lags never takes a client back, and is not asked in a loop", async (scope) => {
  const { bg, redis, feed } = await fleet(scope, ["k"]);
  const proxy = await startProxy(scope, redis.port);
  const lagging = startFeed(scope, { redis: proxy.url }, { datasets: ["k"] });
  const { version } = await bg.publish("k", 1);
  await bg.pin("k", version);
  await until(async () => (await openClient(scope, lagging.url).read("k").ready()).status().pinned);
  proxy.partition();
  await bg.unpin("k");
  const atLeast = (await bg.publish("k", 2)).version;

  let [target, requests] = [feed, 0];
  const mirror = openClient(scope, serve(scope, (request) => (requests++, target.handler(request))))
    .read("k");
  await mirror.ready({ atLeast });
  target = lagging;
  const next = (await bg.publish("k", 3)).version;
  await until(() => mirror.get() === 3);
  requests = 0;
  await mirror.refresh();
  // The feed cannot tell whether this version exists, so the client must not conclude that it does not.
  await assert.rejects(mirror.ready({ atLeast: next + 1, timeout: "2s" }), /after 2s/);
  assert.deepEqual([mirror.get(), mirror.status().pinned], [3, false]);
  assert.ok(requests < 10, `${requests} requests`);
});

test("80 ms away, a client starts on a table that keeps changing, and keeps up", async (scope) => {
  const { bg, feed, read } = await fleet(scope, [PRODUCTS]);
  await bg.publish(PRODUCTS, products(30_000));
  const stream = keepChanging(scope, bg, 100);
  feed.intercept = (_, next) => new Promise((done) => setTimeout(done, 80)).then(next);
  const mirror = await read(PRODUCTS).ready();
  await until(() => stream.count > 400 && countIn(mirror) > stream.count - 100);
  await stream.stop();
  await until(() => countIn(mirror) === stream.count);
  assert.equal(mirror.get().size, 30_001);
});

test("ages go by the fleet's clock, and a cron schedule turns stale on time", async (scope) => {
  // The fleet's clock is years from this machine's.
  const { service, bg, clock } = openFake(scope);
  await bg.write("k", () => 1, { cron: "0 * * * *" }).refresh();
  await bg.pause("k");
  const handler = serveFeed(service, { datasets: ["k"] });
  const stateAfter = async (time) => {
    await clock.advance(time);
    const { read } = openClient(scope, "http://feed.invalid", {
      fetch: (url) => handler(new Request(url)),
      live: false,
    });
    const { state, ageMs } = (await read("k").ready()).status();
    return [state, Math.round(ageMs / 60_000)];
  };
  assert.deepEqual([await stateAfter("119m"), await stateAfter("2m")], [["fresh", 119], [
    "stale",
    121,
  ]]);
});

test("codecs: a signature is checked, also in a snapshot, and an unknown codec is UNSUPPORTED", async (scope) => {
  const redis = await startRedis(scope);
  const options = { redis: redis.url, namespace: "shop eu" };
  const codec = signed(superjsonCodec(), "0123456789abcdef");
  const feed = startFeed(scope, options, { datasets: [PRODUCTS, "packed bytes"] });
  const { bg } = open(scope, { ...options, codec });
  await bg.publish(PRODUCTS, products(3));
  await bg.publish(defineDataset("packed bytes", { codec: msgpackCodec() }), 1);
  const snapshots = fileStore(scope.directory());
  const first = openClient(scope, feed.url, { codec, snapshots });
  await first.read(PRODUCTS).ready();
  await first.close();
  const forged = openClient(scope, feed.url, {
    codec: signed(superjsonCodec(), "another secret of 16"),
  });
  await assert.rejects(forged.read(PRODUCTS).refresh(), { code: "DAMAGED" });
  await assert.rejects(openClient(scope, feed.url).read("packed bytes").refresh(), {
    code: "UNSUPPORTED",
  });

  feed.intercept = FAULTS["a 502"];
  const mirror = await openClient(scope, feed.url, { codec, snapshots }).read(PRODUCTS).ready();
  assert.deepEqual([[...mirror.get().values()], mirror.status().source], [products(3), "snapshot"]);
});

test("with live: false, only calls make requests, and a mirror that is not refreshed turns stale", async (scope) => {
  const { bg, feed } = await fleet(scope, ["k"]);
  await bg.publish("k", 1);
  const mirror = openClient(scope, feed.url, { live: false }).read("k", { every: "100ms" });
  assert.equal((await mirror.ready()).status().state, "fresh");
  await bg.publish("k", 2);
  await mirror.refresh({ ifOlderThan: "1h" });
  await until(() => mirror.status().state === "stale");
  assert.deepEqual([mirror.get(), feed.urls.length], [1, 1]);
  await Promise.all([1, 2, 3].map(() => mirror.refresh({ ifOlderThan: "1s" })));
  assert.deepEqual([mirror.get(), mirror.status().state, feed.urls.length], [2, "fresh", 2]);
});

test("a service's mirror whose timers do not run turns stale, until it has pulled", async (scope) => {
  let time = 0;
  const frozen = {
    now: () => 1.8e12 + time,
    monotonic: () => time,
    after: () => () => {},
    advance() {},
  };
  const { bg } = open(scope, { clock: frozen });
  await bg.publish("k", 1);
  const mirror = await bg.read("k").ready();
  const stateAt = (ms) => (time = ms, mirror.status().state);
  assert.deepEqual([stateAt(59_000), stateAt(62_000)], ["fresh", "stale"]);
  await mirror.refresh();
  assert.equal(mirror.status().state, "fresh");
});

test("clients do not come back at the same moment, and many datasets take several requests", async (scope) => {
  const keys = Array.from({ length: 250 }, (_, i) => `key-${i}`);
  const { bg, feed, read } = await fleet(scope, keys);
  const mirrors = keys.map((key) => read(key));
  for (const key of ["key-0", "key-99"]) await bg.publish(key, key);
  assert.deepEqual(await Promise.all([0, 99].map(async (i) => (await mirrors[i].ready()).get())), [
    "key-0",
    "key-99",
  ]);

  const waits = await Promise.all(Array.from({ length: 20 }, async () => {
    const times = [];
    const fetch = () => (times.push(performance.now()), FAULTS["a 502"]());
    openClient(scope, feed.url, { fetch }).read("key-0");
    await until(() => times.length > 2);
    return times[2] - times[1];
  }));
  assert.ok(Math.max(...waits) - Math.min(...waits) > 300, String(waits));
});

test("bad input is refused with its cause, and a closed client ends its request", async (scope) => {
  const { feed, read, close, bg } = await fleet(scope, ["k"]);
  for (const url of [undefined, "", "redis://x", "http://user:secret@x"]) {
    assert.throws(
      () => client.connect(url),
      ({ message }) => /feed's URL/.test(message) && !/secret/.test(message),
    );
  }
  assert.throws(() => read("k", { cron: "* * * * *" }), /unknown option "cron"/);
  assert.throws(() => read("k", { sorted: { a: "a" } }), /defineTable/);
  await bg.publish("k", 1);
  const [mirror, unlisted] = [read("k"), read("other")];
  assert.match(
    (await failureOf(unlisted.ready({ timeout: "500ms" }))).message,
    /does not serve "other"/,
  );
  await bg.publish("k", 2);
  await until(() => mirror.get() === 2);
  await assert.rejects(read(defineTable("k", { key: "id" })).refresh(), { code: "UNSUPPORTED" });
  await close();
  assert.throws(() => read("k"), { code: "CLOSED" });
  await assert.rejects(mirror.refresh(), { code: "CLOSED" });
  assert.ok(feed.urls.length < 30, `${feed.urls.length} requests`);
});

test("after a restore from a dump, a client says what was lost, and a new mirror takes what is there", async (scope) => {
  const { bg, close: closeClient, service, redis, read } = await fleet(scope, ["k"]);
  await bg.publish("k", large("saved"));
  await redis.call("SAVE");
  const atLeast = (await bg.publish("k", large("lost"))).version;
  const mirror = await read("k").ready({ atLeast });
  await service.close();
  await redis.restart();
  await until(async () => (await mirror.refresh(), mirror.status().error?.code === "DATA_LOST"));
  assert.deepEqual([mirror.get().word, (await read("k").ready()).get().word], ["lost", "saved"]);
  await closeClient();
});

test("the error of one failed refresh is soon cleared, and no error shows a header", async (scope) => {
  const { bg, feed, read } = await fleet(scope, ["k"]);
  await bg.publish("k", 1);
  const errors = [];
  const mirror = await read("k", { onError: ({ message }) => errors.push(message) }).ready();
  feed.intercept = ({ url }, next) => url.includes("confirm") ? FAULTS["a 502"]() : next();
  await assert.rejects(mirror.refresh(), /502/);
  await until(() => !mirror.status().error, 10_000);
  assert.equal(errors.length, 1);
  const broken = openClient(scope, feed.url, { headers: { authorization: "sec\nret" } });
  await assert.rejects(broken.read("k").refresh(), /headers has a name or a value/);
});

test("with live: false, a call that times out leaves no request open", async (scope) => {
  const signals = [];
  const fetch = (_, { signal }) => (signals.push(signal), new Promise(() => {}));
  const mirror = openClient(scope, "http://feed.invalid", { live: false, fetch }).read("k");
  await assert.rejects(mirror.ready({ timeout: "100ms" }), /has not answered yet/);
  assert.deepEqual(signals.map(({ aborted }) => aborted), [true]);
});
