import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { memoryStore, tiered } from "../../lib/stores/mod.ts";
import { startProxy } from "../support/proxy.js";
import { startRedis } from "../support/redis.js";
import { contract, open, openFake, origin } from "../support/services.js";
import { gate, test, until } from "../support/test.js";

async function pair(scope) {
  const { url } = await startRedis(scope);
  return [open(scope, { redis: url }), open(scope, { redis: url })];
}

test("neverDie does not write back a value whose invalidation it has yet to hear of", async (scope) => {
  const redis = await startRedis(scope);
  const proxy = await startProxy(scope, redis.port);
  const [a, b] = [redis, proxy].map(({ url }) => open(scope, { redis: url, redisTimeout: "30s" }));
  const source = origin(() => "old");
  const [here, deaf] = [a, b].map(({ cache }) =>
    cache(source, { name: "c", ttl: 100, neverDie: true })
  );
  await deaf();
  proxy.drop = ({ subscriber }) => subscriber;
  source.fail();
  await here.invalidate();
  const failures = deaf.stats().errors.load;
  await until(() => deaf.stats().errors.load >= failures + 2);
  assert.equal(await here.peek(), undefined);
});

contract("a failed neverDie refresh leaves an entry its tags", async (open) => {
  const { cache } = open();
  const bucket = cache.bucket({ name: "b", ttl: "1h", neverDie: true });
  const fail = () => Promise.reject(new Error("down"));
  await bucket.set("k", "old", { tags: ["t"] });
  await bucket.expire("k");
  await bucket.getOrLoad("k", fail);
  await until(() => bucket.stats().errors.load > 0);
  await cache.invalidateTags(["t"]);
  await assert.rejects(bucket.getOrLoad("k", fail), /down/);
});

contract(
  "an argument that changes before the load is not stored under its old key",
  async (open) => {
    const { cache } = open();
    const pageOf = cache(({ page }) => page, { name: "c", ttl: "1h" });
    const query = { page: 1 };
    const asked = pageOf(query);
    query.page = 2;
    await assert.rejects(asked, /changed after the call/);
    assert.equal(await pageOf({ page: 1 }), 1);
    await assert.rejects(
      cache(() => 1, { name: "d", ttl: "1h", key: ({ id }) => id })({}),
      TypeError,
    );
  },
);

test("the last set wins, also during an invalidation of its tag", async (scope) => {
  const [a, b] = await pair(scope);
  const options = { name: "c", ttl: "1h", tags: ["t"], memory: false };
  const [here, there] = [a, b].map(({ cache }) => cache(origin(), options));
  await Promise.all([here.set("large".repeat(50_000)), here.set("small")]);
  assert.equal((await there.peek()).value, "small");
  await Promise.all([a.cache.invalidateTags(["t"]), here.set("later")]);
  assert.equal((await there.peek()).value, "later");
});

test("a refresh reaches others through their front tiers, or voids what it cannot replace", async (scope) => {
  const back = memoryStore();
  const source = origin();
  const [here, there] = (await pair(scope)).map(({ cache }) =>
    cache(source, { name: "c", ttl: "1h", store: tiered([memoryStore(), back]) })
  );
  assert.deepEqual([await here(), await there(), await here.refresh()], [1, 1, 2]);
  await until(async () => await there() === 2);
  assert.equal(source.calls.length, 2);
  source.answer(() => Symbol("cannot be stored"));
  await here.refresh();
  await until(async () => await there.peek() === undefined);
});

test("a mark's write that timed out cannot land after its invalidation", async (scope) => {
  const { cache, clock } = openFake(scope);
  const real = memoryStore();
  let held = undefined;
  const set = async (key, ...rest) => {
    if (key.includes("mark:tag")) await held?.promise;
    await real.set(key, ...rest);
  };
  const source = origin();
  const options = { name: "c", ttl: (_, ttl) => ttl, tags: ["t"], store: { ...real, set } };
  const cached = cache(source, options);
  await cached("1h");
  held = gate();
  for (const ttl of ["1d", "2h"]) await Promise.all([cached(ttl), clock.advance("2s")]);
  const invalidating = cache.invalidateTags(["t"]);
  await clock.advance("100ms");
  held.resolve();
  await Promise.all([invalidating, clock.advance("5s")]);
  assert.equal(await openFake(scope, { clock }).cache(source, options).peek("1h"), undefined);
});

test("reads of one key that come together download it once", async (scope) => {
  const redis = await startRedis(scope);
  const { cache } = open(scope, { redis: redis.url, redisTimeout: "30s" });
  const bucket = cache.bucket({ name: "b", ttl: "1h", memory: false });
  const value = crypto.getRandomValues(new Uint8Array(50_000));
  await bucket.set("k", value);
  const before = await redis.info("total_net_output_bytes");
  const found = await Promise.all(Array.from({ length: 200 }, () => bucket.get("k")));
  assert.deepEqual(found.at(-1), value);
  assert.ok(await redis.info("total_net_output_bytes") - before < 200_000);
});

test("while one read is slow, calls share it, and share none that has ended", async (scope) => {
  const [inner, mayAnswer] = [memoryStore(), gate()];
  const reads = [];
  const store = {
    set: (...args) => inner.set(...args),
    delete: (key) => inner.delete(key),
    async get(key) {
      const id = /:cache:c:.*:n(\d+)$/.exec(key)?.[1];
      if (id && isWarm) reads.push(Number(id));
      if (id === "0" && isWarm) await mayAnswer.promise;
      return await inner.get(key);
    },
  };
  const options = { name: "c", ttl: "1h", memory: false, store, storeTimeout: "30s" };
  const f = open(scope).cache((id) => id, options);
  const ids = [1, 1, 2, 3, 4, 5, 6, 7, 8, 9];
  let isWarm = false;
  for (const id of [0, ...ids]) await f(id);
  isWarm = true;
  const slow = f(0);
  for (const id of ids) assert.equal(await f(id), id);
  const later = f(0);
  mayAnswer.resolve();
  assert.deepEqual(await Promise.all([slow, later]), [0, 0]);
  assert.deepEqual(reads, [0, ...ids]);
});

test("a dump that is restored again and again never brings back an invalidated value", async (scope) => {
  const redis = await startRedis(scope);
  const { cache, service, events } = open(scope, { redis: redis.url, redisTimeout: "30s" });
  const source = origin(() => "old");
  const get = cache(source, { name: "c", ttl: "1h", memory: false });
  await get.invalidate("other");
  await get();
  await redis.call("SAVE");
  source.answer(() => "new");
  await get.invalidate();

  // At the first possible moment, and once lastgood has had time to look.
  const answers = [];
  service.subscribe(({ type }) => type === "redis:up" && answers.push(get()));
  for (let restores = 1; restores <= 3; restores++) {
    await redis.restart();
    await until(() => events("redis:up").length > restores);
    assert.deepEqual([await answers.at(-1), await get()], ["new", "new"]);
  }
});

test("an invalidation that waited for a slow restart does not hide that Redis went back", async (scope) => {
  const redis = await startRedis(scope);
  const { cache, service, events } = open(scope, { redis: redis.url, redisTimeout: "30s" });
  const source = origin(() => "old");
  const get = cache(source, { name: "c", ttl: "1h", memory: false });
  await get();
  await redis.call("MSET", ...Array.from({ length: 100 }, (_, i) => [i, randomBytes(2000)]).flat());
  await redis.call("SAVE");
  source.answer(() => "new");
  await get.invalidate();

  // The look at the last number that follows the reconnect is refused with LOADING.
  const restarting = redis.restart({
    args: ["--key-load-delay", "10000", "--loading-process-events-interval-bytes", "1024"],
  });
  await until(() => events("redis:down").length > 0);
  await until(async () => (await get.invalidate("other")).shared);
  await restarting;
  await until(() => service.stats().redis === "up");
  assert.equal(await get(), "new");
});

test("a process that starts after a restore does not hide it from one that was cut off", async (scope) => {
  const redis = await startRedis(scope);
  const proxy = await startProxy(scope, redis.port);
  const { cache, service, events } = open(scope, { redis: proxy.url, redisTimeout: "30s" });
  const source = origin(() => "old");
  const get = cache(source, { name: "c", ttl: "1h", memory: false });
  await get();
  await redis.call("SAVE");
  source.answer(() => "new");
  await get.invalidate();

  proxy.refuse = true;
  await redis.restart();
  await until(() => events("redis:down").length > 0);
  const newcomer = open(scope, { redis: redis.url, redisTimeout: "30s" });
  for (const tag of ["a", "b"]) assert.ok((await newcomer.cache.invalidateTags([tag])).shared);
  proxy.heal();
  await until(() => service.stats().redis === "up");
  assert.equal(await get(), "new");
});

test("of two refreshes that overlap, the later one is stored, though the earlier ends first", async (scope) => {
  const runs = (await pair(scope)).map(({ cache }, i) => {
    const [began, mayEnd] = [gate(), gate()];
    const load = async () => (began.resolve(), await mayEnd.promise, i);
    return {
      began,
      mayEnd,
      get: cache(load, { name: "c", version: "1", ttl: "1h", memory: false }),
    };
  });
  for (const run of runs) {
    run.result = run.get.refresh();
    await run.began.promise;
  }
  for (const { mayEnd, result } of runs) await (mayEnd.resolve(), result);
  assert.equal((await runs[0].get.peek()).value, 1);
});

test("a load that was invalidated stores nothing, however many changes have followed", async (scope) => {
  const { cache } = openFake(scope);
  const slow = gate();
  const load = origin(() => slow.promise);
  const f = cache(load, { store: false, ttl: "1h" });
  const first = f("k");
  await until(() => load.calls.length === 1);
  await f.invalidate("k");
  // More than the log of changes holds, so that it forgets the first.
  for (let i = 0; i < 10_001; i++) await f.invalidate(i);
  load.answer(() => "new");
  const second = f("k");
  slow.resolve("old");
  assert.deepEqual([await first, await second, await f("k")], ["old", "new", "new"]);
});
