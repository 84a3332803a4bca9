import assert from "node:assert/strict";
import { cacheResponses } from "../../lib/http/mod.ts";
import { everywhere, nearAndFar, PATIENT, subscribed } from "../support/caches.js";
import { open, origin } from "../support/services.js";
import { gate, test, until } from "../support/test.js";

const HOUR = { name: "c", ttl: "1h" };

for (
  const [lag, impair] of Object.entries({
    late: (proxy) => proxy.subscriberDelayMs = 400,
    never: (proxy) => proxy.drop = ({ subscriber }) => subscriber,
  })
) {
  test(`a process that hears ${lag} stores nothing built from its memory`, async (scope) => {
    const { redis, near, far, proxy } = await nearAndFar(scope);
    let name = "old";
    const [a, b] = [near, far].map(({ cache }) => {
      const user = cache(() => name, { ...HOUR, name: "user", tags: ["user:1"] });
      return cache(async () => `page of ${await user()}`, {
        ...HOUR,
        name: "page",
        tags: ["user:1"],
      });
    });
    await subscribed(redis, 2);
    await b("warm");
    impair(proxy);
    name = "new";
    await near.cache.invalidateTags(["user:1"]);
    await b();
    assert.equal(await a(), "page of new");
  });
}

test("an entry that is invalidated while it is being read stays out of memory", async (scope) => {
  const { redis, near, far, proxy } = await nearAndFar(scope);
  const source = origin();
  const [here, there] = [near, far].map(({ cache }) => cache(source, HOUR));
  await subscribed(redis, 2);
  await here();
  await there.peek("warm");
  Object.assign(proxy, { delayMs: 500, subscriberDelayMs: -500 });
  const sent = gate();
  proxy.onData = (data, direction) =>
    direction === "down" && data.includes("superjson") && sent.resolve();
  const reading = there();
  await sent.promise;
  await here.invalidate();
  assert.equal(await reading, 1);
  Object.assign(proxy, { delayMs: 0, subscriberDelayMs: 0 });
  assert.equal(await there(), 2);
});

test("a gap in the numbers of the messages drops all of memory", async (scope) => {
  const { redis, far } = await nearAndFar(scope);
  const f = far.cache(origin(), { ...HOUR, store: false });
  await subscribed(redis, 1);
  await f();
  const later = (Date.now() + 60_000) * 1000;
  const change = JSON.stringify({ kind: "invalidate", marks: ["tag:other"] });
  await redis.call("PUBLISH", "lastgood:default:0:changes", `${later} ${later + 1}\n${change}`);
  await until(async () => await f() === 2, 1500);
});

test("an entry from before a tag was added to the code is not used", async (scope) => {
  const { near, far } = await nearAndFar(scope);
  await near.cache(() => "untagged", HOUR)();
  assert.equal(await far.cache(() => "tagged", { ...HOUR, tags: ["t"] })(), "tagged");
});

everywhere("keys that are read together each answer to their own tags", async (join, options) => {
  const tags = [["a"], ["a"], [], ["b", "a"], ["b", "c"], ["c"], ["a", "c", "b"], ["a"], []];
  const ids = [...tags.keys()];
  const cache = join();
  let loaded;
  const f = cache((id) => (loaded.push(id), id), {
    ...options,
    memory: false,
    tags: (id) => tags[id],
  });
  const loadsOfAll = async () => {
    loaded = [];
    assert.deepEqual(await Promise.all(ids.map((id) => f(id))), ids);
    return loaded.sort();
  };
  assert.deepEqual(await loadsOfAll(), ids);
  for (const tag of ["a", "b", "c"]) {
    await cache.invalidateTags([tag]);
    assert.deepEqual(await loadsOfAll(), ids.filter((id) => tags[id].includes(tag)));
    assert.equal((await loadsOfAll()).length, 0);
  }
  assert.equal(f.stats().tiers.shared.misses, ids.length + 5 + 3 + 3);
});

test("after a wipe, later reconnects leave the shared entries alone", async (scope) => {
  const { redis, far, proxy } = await nearAndFar(scope);
  const f = far.cache(origin(), { ...HOUR, memory: false });
  await subscribed(redis, 1);
  await f.invalidate();
  await redis.restart();
  await subscribed(redis, 1);
  await until(async () => await f() === await f());
  const value = await f();
  for (let round = 0; round < 2; round++) {
    await redis.call("CONFIG", "RESETSTAT");
    proxy.cut(({ subscriber }) => subscriber);
    await until(async () =>
      await redis.info("cmdstat_subscribe:calls") && await redis.info("cmdstat_get:calls")
    );
    assert.equal(await f(), value);
  }
});

const OUTER = {
  "a function": (cache, user, options) => cache(async () => `page of ${await user()}`, options),
  "a batch function": (cache, user, options) => {
    const many = cache.batch(async (ids) => {
      const page = `page of ${await user()}`;
      return new Map(ids.map((id) => [id, page]));
    }, options);
    return Object.assign(async (id) => (await many([id])).get(id), { peek: many.peek });
  },
  "a chain of functions": (cache, user, options) => {
    const middle = cache(() => user(), { ...options, name: "middle" });
    return cache(async (id) => `page of ${await middle(id)}`, options);
  },
};

for (const [outer, wrap] of Object.entries(OUTER)) {
  for (const grace of ["stale", "staleIfError"]) {
    test(`after a wipe, ${outer} shares no old value of an inner cache with ${grace}`, async (scope) => {
      const { redis, near, far, proxy } = await nearAndFar(scope);
      let name = "old";
      const [a, b] = [near, far].map(({ cache }) => {
        const options = { ...HOUR, [grace]: "1h", tags: ["user:1"] };
        return wrap(cache, cache(() => name, { ...options, name: "user" }), {
          ...options,
          name: "page",
        });
      });
      await subscribed(redis, 2);
      await near.cache.invalidateTags(["another"]);
      await b("warm");

      proxy.refuse = true;
      proxy.cut();
      await until(() => far.service.stats().redis === "down");
      name = "new";
      await near.cache.invalidateTags(["user:1"]);
      await redis.call("FLUSHALL");
      proxy.heal();
      await until(() => far.service.stats().redis === "up");
      await until(async () => (await b.peek("warm")).state === "stale");
      await b("cold");
      assert.equal(await a("cold"), "page of new");
      await until(async () => await b("cold") === "page of new");
    });
  }
}

test("after a wipe, a response that is built on an old value tells proxies to keep it briefly", async (scope) => {
  const { redis, near, far, proxy } = await nearAndFar(scope);
  const user = far.cache(() => "ada", { ...HOUR, stale: "1h" });
  const handler = cacheResponses(far.service, async () => new Response(await user()), {
    name: "page",
    ttl: "1h",
  });
  await subscribed(redis, 1);
  await near.cache.invalidateTags(["another"]);
  await user();
  proxy.refuse = true;
  proxy.cut();
  await until(() => far.service.stats().redis === "down");
  await redis.call("FLUSHALL");
  proxy.heal();
  await until(async () => (await user.peek()).state === "stale");
  const { headers } = await handler(new Request("http://localhost/"));
  assert.equal(headers.get("cache-control"), "max-age=1");
});

test("an invalidation that waits for Redis is not weakened by an expiry after it", async (scope) => {
  const { redis, near, far, proxy } = await nearAndFar(scope, { redisTimeout: "100ms" });
  let name = "old";
  const options = { ...HOUR, stale: "1h", tags: ["t"], memory: false };
  const f = near.cache(() => name, options);
  far.cache(() => name, options);
  await subscribed(redis, 2);
  await f();
  proxy.refuse = true;
  proxy.cut();
  await until(() => far.service.stats().redis === "down");
  name = "new";
  await far.cache.invalidateTags(["t"]);
  await far.cache.expireTags(["t"]);
  proxy.heal();
  await until(async () => (await f.peek())?.state !== "fresh");
  assert.equal(await f(), "new");
});

test("a miss waits for three round trips, a set for two and an invalidation for one", async (scope) => {
  const { redis, far, proxy } = await nearAndFar(scope);
  const bucket = far.cache.bucket({ ...HOUR, tags: ["t"] });
  const many = far.cache.batch((ids) => new Map(ids.map((id) => [id, id])), {
    ...HOUR,
    name: "many",
  });
  const hundred = (round) => Array.from({ length: 100 }, (_, i) => `${round} ${i}`);
  const work = [
    [3, (key) => bucket.getOrLoad(key, () => 1)],
    [2, (key) => bucket.set(key, 1)],
    [1, () => far.cache.invalidateTags(["t"])],
    [10, (key) => many(hundred(key))],
    [2, (key) => bucket.setMany(hundred(key).map((each) => [each, 1]))],
  ];
  await subscribed(redis, 1);
  for (const [, run] of work) await run("scripts are loaded");
  let commands;
  proxy.onData = (data) => commands += String(data).split(/\n(?:mget|evalsha)\r/).length - 1;
  for (const [expected, run] of work) {
    commands = 0;
    await run("counted");
    assert.ok(commands > 0 && commands <= expected, `${commands} for ${run}`);
  }
});

test("a process whose invalidations cannot get through says so", async (scope) => {
  const { redis } = await nearAndFar(scope);
  await redis.call("ACL", "SETUSER", "app", "on", ">secret", "~*", "&*", "+@all", "-del");
  const { cache, events } = open(scope, {
    redis: redis.url.replace("//", "//app:secret@"),
    ...PATIENT,
  });
  assert.deepEqual(await cache.invalidateTags(["t"]), { shared: false });
  await until(() => events("cache:warning").length === 1);
});
