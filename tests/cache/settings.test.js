import assert from "node:assert/strict";
import { memoryStore } from "../../lib/stores/mod.ts";
import { createService, optionsFromEnv } from "../../mod.ts";
import { contract, openFake, origin } from "../support/services.js";
import { test } from "../support/test.js";

const HOUR = { name: "c", ttl: "1h" };

test("a service's defaults apply where they can, and a cache's own options win", async (scope) => {
  const { cache, clock } = openFake(scope, {
    cache: { ttl: "1s", stale: "1h", memory: { max: 1 } },
  });
  const [plain, own] = [{}, { stale: 0, memory: { ttl: "1h" } }].map((options) =>
    cache(origin(), { store: false, ...options })
  );
  const sync = cache.sync(origin(), {});
  await Promise.all([plain(), own(), sync()]);
  await clock.advance("1s");
  assert.deepEqual([await plain(), await own(), sync()], [1, 2, 2]);
  await own("another");
  assert.equal(own.stats().entries, 1);
  assert.equal(openFake(scope, { cache: { memory: false } }).cache.sync(origin(), { ttl: 1 })(), 1);
  assert.throws(() => createService({ cache: { ttl: "soon" } }), /cache\.ttl/);
});

test("the environment sets the default ttl, and turns caching off", async (scope) => {
  const env = { LASTGOOD_EMBEDDED: "1", LASTGOOD_CACHE_TTL: "5m", LASTGOOD_CACHE_ENABLED: "false" };
  const { cache } = openFake(scope, optionsFromEnv(env));
  const f = cache(origin(), { name: "c" });
  assert.deepEqual([cache.enabled, await f(), await f()], [false, 1, 2]);
  cache.enable();
  assert.deepEqual([cache.enabled, await f(), await f()], [true, 3, 3]);
});

contract("an error that is not transient is thrown, and drops the entry", async (open) => {
  const source = origin();
  const f = open().cache(source, {
    ...HOUR,
    staleIfError: "1h",
    transient: (error) => error !== "gone",
  });
  await f();
  await f.expire();
  source.fail();
  assert.equal(await f(), 1);
  source.answer(() => Promise.reject("gone"));
  await assert.rejects(f(), /gone/);
  assert.equal(await f.peek(), undefined);
});

test("onEvent hears of every call and eviction, and may throw", async (scope) => {
  const { cache, clock, events } = openFake(scope);
  const heard = [];
  const onEvent = ({ type, key }) => assert.notEqual(heard.push(`${type} ${key}`), 2);
  const f = cache(origin(), { ...HOUR, stale: "1h", memory: { max: 1 }, onEvent });
  for (const key of "aab") await f(key);
  await clock.advance("1h");
  await f("b");
  assert.deepEqual(heard, ["miss a", "hit a", "evict a", "miss b", "stale b"]);
  assert.equal(events("cache:error")[0].operation, "callback");
});

contract(
  "an async cacheIf is awaited, and a refused refresh leaves the old value",
  async (open) => {
    const f = open().cache(origin(), { ...HOUR, cacheIf: (value) => Promise.resolve(value === 2) });
    assert.deepEqual([await f(), await f(), await f(), await f.refresh(), await f()], [
      1,
      2,
      2,
      3,
      2,
    ]);
  },
);

test("{} takes the arguments in order, and a name needs an object", async (scope) => {
  const { cache } = openFake(scope);
  const f = cache(origin(), { ...HOUR, key: "user:{}:{ }" });
  assert.deepEqual([await f(1, 2, "a"), await f(1, 2, "b"), await f(2, 1)], [1, 1, 2]);
  await assert.rejects(f(1), TypeError);
  const cut = cache(origin(), { ...HOUR, name: "cut", key: "{0}:{length}" });
  await assert.rejects(cut("text", 2), { name: "TypeError", message: /\{length\}.*no object/ });
});

contract("two functions under one name and version get a warning", (open) => {
  const { cache, events } = open();
  const one = () => 1;
  cache(one, HOUR), cache(one, HOUR), cache(() => 2, { ...HOUR, version: 2 });
  assert.deepEqual(events("cache:warning"), []);
  cache(() => 2, HOUR);
  assert.deepEqual(events("cache:warning").map(({ name }) => name), ["c"]);
});

test("a service's `store` and `onEvent` are for each cache that has none of its own", async (scope) => {
  const [store, heard, own] = [memoryStore(), [], []];
  const onEvent = ({ name, type }) => heard.push(`${name} ${type}`);
  const [one, two] = [1, 2].map(() => openFake(scope, { cache: { ttl: "1h", store, onEvent } }));
  const load = origin();
  assert.equal(await one.cache(load, { name: "a" })(), 1);
  assert.equal(await two.cache(load, { name: "a" })(), 1);
  assert.ok(heard.includes("a miss") && heard.includes("a hit"), String(heard));

  heard.length = 0;
  const options = { name: "a", store: false, onEvent: ({ type }) => own.push(type) };
  assert.equal(
    await openFake(scope, { cache: { ttl: "1h", store, onEvent } }).cache(load, options)(),
    2,
  );
  assert.deepEqual([heard, own.includes("miss")], [[], true]);
  assert.throws(() => createService({ cache: { store: {} } }), /cache\.store/);
  assert.throws(() => createService({ cache: { onEvent: 1 } }), /cache\.onEvent/);
});

test("a service that has made no cache yet invalidates in its default `store`", async (scope) => {
  const cache = { ttl: "1h", store: memoryStore() };
  const load = origin();
  const call = () => openFake(scope, { cache }).cache(load, { name: "a", tags: ["t"] })();
  assert.deepEqual([await call(), await call()], [1, 1]);
  await openFake(scope, { cache }).cache.invalidateTags(["t"]);
  assert.equal(await call(), 2);
});

test("defaults with neither `memory` nor a `store` are refused", () => {
  assert.throws(() => createService({ cache: { memory: false, store: false } }), /cache\.memory/);
});
