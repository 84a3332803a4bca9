// TypeScript only because Deno does not compile decorators in JavaScript files.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import fc from "fast-check";
import { keyFromText, keyOf, keyToText } from "../../lib/cache/key.ts";
import { cacheKey, codeVersion } from "../../mod.ts";
import { openFake, origin } from "../support/services.js";
import { failureOf, gate, test } from "../support/test.js";

function setUp(scope, options, answer) {
  const service = openFake(scope);
  const source = origin(answer);
  return { ...service, source, f: service.cache(source, { name: "f", ttl: "10s", ...options }) };
}
const present = async (f, ...keys) =>
  (await Promise.all(keys.map(async (key) => await f.peek(key) && key))).filter(Boolean);

test("a hit returns one promise, until the very millisecond of expiry", async (scope) => {
  const { f, clock } = setUp(scope, { ttl: (value, scale) => value * scale });
  await f(1000);
  await clock.advance(999);
  assert.equal(f(1000), f(1000));
  await clock.advance(1);
  assert.equal(await f(1000), 2);
  assert.deepEqual(await f.peek(1000), {
    value: 2,
    state: "fresh",
    createdAt: clock.now(),
    expiresAt: clock.now() + 2000,
    ageMs: 0,
  });
});

test("staleIfError answers for a failed or slow load, within its window only", async (scope) => {
  const { f, clock, source } = setUp(scope, {
    staleIfError: "20s",
    softTimeout: "1s",
    timeout: "5s",
  });
  await f();
  await clock.advance("10s");
  source.fail();
  assert.equal(await f(), 1);

  const slow = gate();
  source.answer(() => slow.promise);
  const waiting = f();
  await clock.advance("1s");
  assert.equal(await waiting, 1);
  slow.resolve("finished behind");
  await clock.advance();
  assert.equal((await f.peek()).value, "finished behind");

  await clock.advance("30s");
  source.answer(() => gate().promise);
  const failure = failureOf(f());
  await clock.advance("5s");
  assert.equal((await failure).code, "TIMEOUT");
});

test("an invalidation during a failing load leaves no fallback", async (scope) => {
  const { f, clock, source, cache } = setUp(scope, { staleIfError: "1h", tags: ["t"] });
  await f();
  await clock.advance("10s");
  const held = gate();
  source.answer(() => held.promise);
  const failure = failureOf(f());
  await cache.invalidateTags(["t"]);
  held.reject(new Error("origin down"));
  assert.equal((await failure).message, "origin down");
});

test("failing background refreshes back off", async (scope) => {
  const { f, clock, source } = setUp(scope, { stale: "1h" });
  await f();
  source.fail();
  for (let i = 0; i < 700; i++) {
    await clock.advance(100).then(async () => assert.equal(await f(), 1));
  }
  assert.ok(source.calls.length >= 6 && source.calls.length <= 7, `${source.calls.length}`);
});

test("`early` refreshes behind a hit past its share", async (scope) => {
  const { f, clock } = setUp(scope, { early: 0.5 });
  await f();
  await clock.advance("4.4s");
  assert.deepEqual([
    await f(),
    await clock.advance("0.6s"),
    await f(),
    await clock.advance(),
    await f(),
  ], [1, undefined, 1, undefined, 2]);
});

test("neverDie refreshes unasked, outlives failures, and lets an idle key go", async (scope) => {
  const { f, clock, source } = setUp(scope, { neverDie: { idle: "1m" } });
  await f();
  await clock.advance("35s");
  assert.equal(source.calls.length, 4);
  source.fail();
  for (let i = 0; i < 20; i++) {
    await clock.advance("30s").then(async () => assert.equal(await f(), 4));
  }
  assert.ok(source.calls.length < 35);
  source.answer(() => "back");
  await clock.advance("31s");
  assert.equal((await f.peek()).value, "back");

  await clock.advance("1m");
  const calls = source.calls.length;
  await clock.advance("1h");
  assert.deepEqual([source.calls.length, f.stats().entries], [calls, 0]);
});

test("cacheIf, validate and maxHits", async (scope) => {
  const series = async (options, count) => {
    const { f } = setUp(scope, options);
    const values = [];
    while (values.length < count) values.push(await f("x"));
    return values;
  };
  assert.deepEqual(await series({ cacheIf: (value, arg) => value > 1 && arg === "x" }, 3), [
    1,
    2,
    2,
  ]);
  assert.deepEqual(
    await series({ validate: ({ value, state }) => value > 2 && state === "fresh" }, 4),
    [1, 2, 3, 3],
  );
  assert.deepEqual(await series({ maxHits: 2 }, 7), [1, 1, 1, 2, 2, 2, 3]);
  for (const broken of [{ cacheIf: assert.fail }, { validate: assert.fail }, { ttl: () => -1 }]) {
    assert.deepEqual(await series(broken, 2), [1, 2]);
  }
});

test("memory evicts by recency, by frequency, by bytes, or as a policy says", async (scope) => {
  const newest = [];
  const mru = {
    add: (e) => newest.push(e),
    hit() {},
    remove: (e) => newest.splice(newest.indexOf(e), 1),
    victim: () => newest.at(-1),
  };
  for (const [policy, kept] of [["lru", "bcd"], ["lfu", "acd"], [mru, "abd"]]) {
    const { f } = setUp(scope, { memory: { max: 3, policy } });
    for (const key of "aaabccd") await f(key);
    assert.equal((await present(f, ..."abcd")).join(""), kept);
  }
  const { f } = setUp(scope, { memory: { maxBytes: 1000 } }, (size) => "x".repeat(size));
  for (const size of [400, 401, 402, 5000]) await f(size);
  assert.deepEqual([await present(f, 400, 401, 402, 5000), f.stats().evictions], [[401, 402], 1]);
});

test("a sliding stay in memory is restarted by hits, but never outlasts the entry", async (scope) => {
  const { f, clock } = setUp(scope, { memory: { ttl: "3s", sliding: true } });
  await Promise.all([f("used"), f("unused")]);
  for (let i = 0; i < 4; i++) await clock.advance("2s").then(() => f("used"));
  assert.deepEqual(await present(f, "used", "unused"), ["used"]);
  await clock.advance("2s");
  assert.equal(await f("used"), 3);
});

test("cache.sync is synchronous, and hears of tags", async (scope) => {
  const { cache, clock } = openFake(scope);
  const source = origin();
  const f = cache.sync(source, { ttl: "1s", staleIfError: "1s", tags: ["t"] });
  assert.deepEqual([f({ a: 1, b: 2 }), f({ b: 2, a: 1 }), f.refresh(0), f.peek(0).value], [
    1,
    1,
    2,
    2,
  ]);
  cache.invalidateTags(["t"]);
  assert.equal(f(0), 3);
  source.answer(assert.fail);
  await clock.advance("1s");
  assert.equal(f(0), 3);
  await clock.advance("1s");
  assert.throws(() => f(0), { code: "ERR_ASSERTION" });
  source.fail();
  assert.throws(() => f(0), /use cache\(\)/);
});

test("cache.method keys and tags by the instance", async (scope) => {
  const { cache } = openFake(scope);
  let loads = 0;
  class Repo {
    constructor(org) {
      this.org = org;
    }

    @cache.method({
      name: "find",
      ttl: "1h",
      key(id) {
        return [this.org, id];
      },
      tags() {
        return [this.org];
      },
    })
    find(id) {
      return Promise.resolve(`${this.org}/${id}#${++loads}`);
    }
  }
  const find = (org) => new Repo(org).find(1);
  assert.deepEqual([await find("a"), await find("b"), await find("a")], [
    "a/1#1",
    "b/1#2",
    "a/1#1",
  ]);
  await cache.invalidateTags(["a"]);
  assert.deepEqual([await find("a"), await find("b")], ["a/1#3", "b/1#2"]);
});

test("keys ignore order, tell types apart, and are the same everywhere", () => {
  const id = (...args) => keyToText(keyOf(args));
  class User {
    [cacheKey]() {
      return 1;
    }
  }
  assert.equal(
    id({ a: 1, b: new Set([1, 2]), c: new Map([[1, 2], [3, 4]]) }),
    id({ c: new Map([[3, 4], [1, 2]]), b: new Set([2, 1]), a: 1 }),
  );
  assert.deepEqual([id(1, undefined), id(Buffer.from([1]))], [id(1), id(new Uint8Array([1]))]);
  const distinct = [
    1,
    "1",
    1n,
    [1],
    { 0: 1 },
    new Set([1]),
    new Date(1),
    new Uint8Array([1]),
    new Int8Array([1]),
    new User(),
    null,
    undefined,
    NaN,
    "",
    "\0",
    "\0i1_",
    "a:",
    new URL("a:"),
    "x".repeat(201),
    "x".repeat(202),
  ];
  assert.equal(new Set(distinct.map((value) => id(value))).size, distinct.length);
  assert.deepEqual([id(7), id("a b"), id({ b: [true], a: "x" }, 2n)], [
    "n7",
    "sa%20b",
    "xo1.as1.x1.bat__i2_",
  ]);
  fc.assert(
    fc.property(
      fc.array(fc.jsonValue(), { maxLength: 3 }),
      fc.array(fc.jsonValue(), { maxLength: 3 }),
      (a, b) =>
        keyFromText(id(...a)) === keyOf(a) &&
        (id(...a) !== id(...b) || JSON.stringify(a) === JSON.stringify(b)),
    ),
    { seed: 1, numRuns: 1000 },
  );
});

test("what cannot be a key asks for a key function", async (scope) => {
  const circular = {};
  circular.self = circular;
  const { f } = setUp(scope);
  for (const bad of [() => {}, Symbol(), new (class {})(), circular, { [Symbol()]: 1 }]) {
    await assert.rejects(f(bad), { name: "TypeError", message: /key function/ });
  }
  const templated = setUp(scope, { key: "{org.id}:{1}" }).f;
  assert.equal(
    await templated({ org: { id: 1 }, ignored: circular }, 2),
    await templated({ org: { id: 1 } }, 2),
  );
  await assert.rejects(templated({}, 2), {
    name: "TypeError",
    message: /\{org\.id\}.*key function/,
  });
});

test("bad cache options are named at registration", (scope) => {
  const { cache } = openFake(scope);
  const cases = [
    [{ name: undefined }, /as name/],
    [{ ttl: undefined }, /as ttl/],
    [{ stale: -1 }, /-1 as stale/],
    [{ early: 2 }, /2 as early/],
    [{ key: "user:{0" }, /as key/],
    [{ tags: "one" }, /as tags/],
    [{ memory: { size: 1 } }, /unknown option "size"/],
    [{ memory: { policy: "fifo" } }, /"fifo" as memory.policy/],
    [{ memory: false, store: false }, /memory: false/],
    [{ neverDie: { idle: "x" } }, /neverDie.idle/],
    [{ store: {} }, /as store/],
  ];
  for (const [options, message] of cases) {
    assert.throws(() => cache(() => 1, { name: "f", ttl: 1, ...options }), message);
  }
  assert.throws(() => cache.sync(() => 1, { ttl: 1, stale: 1 }), /unknown option "stale"/);
  assert.throws(() => cache.method({ name: "f", ttl: 1 }), /as key/);
});

test("codeVersion follows the source of a function and its helpers", () => {
  const [one, two] = [() => 1, () => 2];
  assert.equal(
    new Set([codeVersion(one), codeVersion(() => 1), codeVersion(two), codeVersion(one, two)]).size,
    3,
  );
  assert.throws(() => codeVersion(one.bind(null)), /bound/);
});

test("stats count each call once", async (scope) => {
  const { f, clock, source, stats } = setUp(scope, { stale: "1s" });
  for (const key of "aaab") await f(key);
  await f.invalidate("b");
  await clock.advance("10s");
  source.fail();
  await f("a");
  await clock.advance();
  const { hits, staleHits, misses, hitRate, sets, deletes, entries, errors, loadLatency } = f
    .stats();
  assert.deepEqual([
    hits,
    staleHits,
    misses,
    hitRate,
    sets,
    deletes,
    entries,
    errors.load,
    loadLatency.count,
  ], [2, 1, 2, 0.6, 2, 1, 1, 1, 3]);
  assert.deepEqual(stats().caches, [f.stats()]);
});
