import assert from "node:assert/strict";
import { startAgent } from "../support/agent.js";
import { OTHER, SAME } from "../support/process.js";
import { startProxy } from "../support/proxy.js";
import { startRedis } from "../support/redis.js";
import { test, until } from "../support/test.js";
import { startCluster } from "../support/topologies.js";

/** A process with a cached `f`. It returns the agent's `value`, after its `hold` if there is one. */
async function startCaller(scope, runtime, service, options = {}, prepare = () => {}) {
  const agent = await startAgent(scope, runtime);
  await agent.run(prepare);
  await agent.run(
    async (c, service, options) => {
      if (service.cluster) {
        service = {
          redis: new (await c.import("ioredis")).Cluster([service.cluster], { lazyConnect: true }),
        };
      }
      c.open({ lease: "2s", ...service });
      c.value = "old";
      c.f = c.cache(async (id) => {
        const { value, hold } = c;
        c.emit("loading", { id });
        await hold;
        return value;
      }, { name: "f", ttl: "1h", tags: (id) => [`t${id}`], ...options });
    },
    service,
    options,
  );
  return Object.assign(agent, {
    call: (id = 1) => agent.run(({ f }, id) => f(id), id),
    loads: () => agent.events("loading").length,
    source: (value) =>
      agent.run((c, value) => void Object.assign(c, { value, hold: undefined }), value),
    holdLoads: () => agent.run((c) => void (c.hold = new Promise((done) => c.release = done))),
  });
}

const startPair = (scope, service, options) =>
  Promise.all([SAME, OTHER].map((runtime) => startCaller(scope, runtime, service, options)));
const subscribed = (redis, count) =>
  until(async () =>
    (await redis.call("PUBSUB", "NUMSUB", "lastgood:default:0:changes"))[1] === count
  );

test("four processes load a cold key once, and then an expired one", async (scope) => {
  const redis = await startRedis(scope);
  const callers = (await Promise.all([0, 1].map(() => startPair(scope, { redis: redis.url }))))
    .flat();
  for (const round of [1, 2]) {
    await Promise.all(callers.map((caller) => caller.run((c) => void (c.hold = c.sleep(400)))));
    assert.deepEqual(
      await Promise.all(callers.map((caller) => caller.call({ a: ["1"], b: null }))),
      Array(4).fill("old"),
    );
    assert.equal(callers.reduce((total, caller) => total + caller.loads(), 0), round);
    await callers[0].run(({ cache }) => cache.expireTags(["t[object Object]"]));
    for (const caller of callers) {
      await until(() => caller.run(async ({ f }) => !await f.peek({ b: null, a: ["1"] })));
    }
  }
  const modules = await callers[0].run(async (c) =>
    Object.keys((await c.import("node:module")).createRequire("/").cache).join()
  );
  assert.deepEqual([/ioredis/.test(modules), /bullmq|msgpackr|redlock/.test(modules)], [
    true,
    false,
  ]);
});

async function assertChangesWin(holder, other) {
  const changes = [
    ({ f }, id) => f.invalidate(id),
    ({ cache }, id) => cache.invalidateTags([`t${id}`]),
    ({ f }) => f.clear(),
    ({ cache }) => cache.clear(),
    ({ f }, id) => f.set("new", id),
    ({ f }, id) => f.refresh(id),
  ];
  await other.source("new");
  for (const [id, change] of changes.entries()) {
    await holder.source("old");
    await holder.holdLoads();
    const early = holder.call(id);
    await holder.saw("loading", (event) => event.id === id);
    await other.run(change, id);
    assert.equal(await other.call(id), "new");
    await holder.run(({ release }) => release());
    assert.deepEqual([await early, await holder.call(id), await other.call(id)], [
      "old",
      "new",
      "new",
    ], String(change));
  }
}

test("a change in another process beats a load that began before it, even unheard", async (scope) => {
  const redis = await startRedis(scope);
  const proxy = await startProxy(scope, redis.port);
  proxy.drop = ({ subscriber }) => subscriber;
  await assertChangesWin(
    await startCaller(scope, SAME, { redis: proxy.url }),
    await startCaller(scope, OTHER, { redis: redis.url }),
  );
});

test("the same holds on a Cluster", async (scope) => {
  const { shards } = await startCluster(scope);
  await assertChangesWin(
    ...await startPair(scope, { cluster: { host: "127.0.0.1", port: shards[0].port } }),
  );
});

test("memory follows other processes, and is rechecked only if a message was lost", async (scope) => {
  const redis = await startRedis(scope);
  const proxy = await startProxy(scope, redis.port);
  const [far, near] = await Promise.all([
    startCaller(scope, SAME, { redis: proxy.url }, { store: false }),
    startCaller(scope, OTHER, { redis: redis.url }),
  ]);
  await subscribed(redis, 2);
  await far.call(1);
  await far.source("new");
  await near.run(({ f }) => f.invalidate(1));
  await until(async () => await far.call(1) === "new");

  const reconnect = async (meanwhile) => {
    proxy.refuse = true;
    proxy.cut();
    await subscribed(redis, 1);
    await meanwhile();
    await redis.call("CONFIG", "RESETSTAT");
    proxy.heal();
    await subscribed(redis, 2);
    await until(async () => /cmdstat_get:/.test(await redis.call("INFO", "commandstats")));
  };
  await far.source("newer");
  await reconnect(() => {});
  assert.deepEqual([await far.call(2), await far.call(1)], ["newer", "new"]);
  await reconnect(() => near.run(({ cache }) => cache.invalidateTags(["t1"])));
  await until(async () => await far.call(1) === "newer");

  await far.source("newest");
  await reconnect(() => near.run(({ f }) => f.invalidate(1)).then(() => redis.call("FLUSHALL")));
  await until(async () => await far.call(1) === "newest");
});

test("an invalidation during an outage holds here at once, and is shared later", async (scope) => {
  const redis = await startRedis(scope);
  const proxy = await startProxy(scope, redis.port);
  const [cutOff, other] = await Promise.all([
    startCaller(scope, SAME, { redis: proxy.url }),
    startCaller(scope, OTHER, { redis: redis.url }),
  ]);
  for (const tags of [1, 20_000]) {
    for (const caller of [cutOff, other]) await caller.call().then(() => caller.source(tags));
    proxy.partition();
    const result = await cutOff.run(
      ({ cache }, count) =>
        cache.invalidateTags(Array.from({ length: count }, (_, i) => `t${i + 1}`)),
      tags,
    );
    assert.deepEqual([result, await cutOff.call()], [{ shared: false }, tags]);
    proxy.heal();
    await until(async () => await other.call() === tags);
  }
});

test("an outage costs one call one timeout, and sharing resumes after it", async (scope) => {
  const redis = await startRedis(scope);
  const caller = await startCaller(scope, SAME, { redis: redis.url });
  await caller.call(0);
  redis.freeze();
  const outcomes = await caller.run(async ({ f, sleep }) => {
    const race = (id, ms) => Promise.race([f(id), sleep(ms).then(() => "waited")]);
    return [await race(1, 1500), await race(2, 0), await race(3, 0)];
  });
  assert.deepEqual(outcomes, ["old", "old", "old"]);
  redis.thaw();
  let id = 10;
  await until(async () =>
    await caller.call(++id) && redis.call("EXISTS", `lastgood:default:cache:f::n${id}`)
  );
  assert.ok(caller.events("warning").length <= 2);
});

test("a slow first connection is waited for", async (scope) => {
  const redis = await startRedis(scope);
  await (await startCaller(scope, SAME, { redis: redis.url })).call();
  const proxy = Object.assign(await startProxy(scope, redis.port), { delayMs: 150 });
  const late = await startCaller(scope, OTHER, { redis: proxy.url, redisTimeout: "800ms" });
  assert.deepEqual([await late.call(), late.loads()], ["old", 0]);
});

test("when the loading process is killed, a waiting one loads", async (scope) => {
  const redis = await startRedis(scope);
  const [doomed, waiter] = await startPair(scope, { redis: redis.url });
  await doomed.holdLoads();
  doomed.call().catch(() => {});
  await doomed.saw("loading");
  const waiting = waiter.call();
  await doomed.kill();
  assert.equal(await waiting, "old");
});

test("clocks 15 minutes apart change neither expiry nor invalidation", async (scope) => {
  const redis = await startRedis(scope);
  const skew = (ms) => `() => { const now = Date.now; Date.now = () => now() + ${ms}; }`;
  const [ahead, behind] = await Promise.all(
    [900_000, -900_000].map((ms) =>
      startCaller(scope, SAME, { redis: redis.url }, { ttl: "3s" }, skew(ms))
    ),
  );
  for (const [id, [loader, reader]] of [[ahead, behind], [behind, ahead]].entries()) {
    await loader.source(`by ${id}`);
    await loader.call(id);
    assert.equal(await reader.call(id), `by ${id}`);
    await reader.run(({ f }, id) => f.invalidate(id), id);
    await until(() => loader.run(async ({ f }, id) => !await f.peek(id), id));
  }
  // Read just before it expires, it must not get a new life in memory.
  await ahead.call(9);
  await until(async () => await redis.call("PTTL", "lastgood:default:cache:f::n9") < 1500);
  await behind.source("reloaded");
  assert.equal(await behind.call(9), "by 0");
  await until(async () => !await redis.call("EXISTS", "lastgood:default:cache:f::n9"));
  await until(async () => await behind.call(9) === "reloaded", 100);
});

test("a read that is made while connecting goes by Redis's clock too", async (scope) => {
  const redis = await startRedis(scope);
  const [loader, ahead] = await Promise.all([
    startCaller(scope, SAME, { redis: redis.url }),
    startAgent(scope, SAME),
  ]);
  await loader.run(({ cache }) => cache.bucket({ name: "b", ttl: "5m" }).set("k", "stored"));
  const found = await ahead.run((c, redis) => {
    const { now } = Date;
    Date.now = () => now() + 900_000;
    c.open({ redis, redisTimeout: "30s" });
    return c.cache.bucket({ name: "b", ttl: "5m" }).get("k");
  }, redis.url);
  assert.equal(found, "stored");
});

test("a lost mark, a damaged entry and a restored dump never bring a value back", async (scope) => {
  const redis = await startRedis(scope);
  const caller = await startCaller(scope, SAME, { redis: redis.url }, { memory: false });
  const faults = [
    () => redis.call("DEL", "lastgood:default:mark:tag:t1"),
    () => redis.call("APPEND", "lastgood:default:cache:f::n1", "x"),
    async () => {
      await subscribed(redis, 1);
      await redis.call("SAVE");
      await caller.run(({ f }) => f.invalidate(1));
      await redis.restart();
      await until(async () => !await redis.call("EXISTS", "lastgood:default:mark:all"));
    },
  ];
  for (const [i, fault] of faults.entries()) {
    await caller.call();
    await caller.source(i);
    await fault();
    assert.equal(await caller.call(), i);
  }
  assert.equal(caller.events("cache:error")[0].operation, "decode");
});

test("a result that cannot be encoded reaches its caller, with a warning", async (scope) => {
  const redis = await startRedis(scope);
  const caller = await startCaller(scope, SAME, { redis: redis.url });
  assert.equal(
    await caller.run(async (c) => (c.value = { run: () => 7 }, (await c.f(1)).run())),
    7,
  );
  assert.match(caller.events("warning")[0].message, /"f".*value\.run/);
});

test("a hit in Redis is one command, or two when its tags are not known beforehand", async (scope) => {
  const redis = await startRedis(scope);
  const caller = await startCaller(scope, SAME, { redis: redis.url }, { memory: false });
  await caller.run((c) =>
    (c.bucket = c.cache.bucket({ name: "b", ttl: "1h", memory: false })).set("k", 1, {
      tags: ["own"],
    })
  );
  await caller.call();
  for (const [read, commands] of [[({ f }) => f(1), 1], [({ bucket }) => bucket.get("k"), 2]]) {
    await redis.call("CONFIG", "RESETSTAT");
    assert.ok(await caller.run(read));
    assert.match(
      await redis.call("INFO", "commandstats"),
      new RegExp(`cmdstat_mget:calls=${commands},`),
    );
  }
});

test("neverDie loads once per period across the fleet, and goes on without its first process", async (scope) => {
  const redis = await startRedis(scope);
  const callers = await startPair(scope, { redis: redis.url }, { ttl: "400ms", neverDie: true });
  for (const caller of callers) await caller.call();
  const times = () =>
    callers.flatMap((caller) => caller.events("loading")).map(({ at }) => at).sort();
  await until(() => times().length >= 6);
  await callers[0].kill();
  const before = callers[1].loads();
  await until(() => callers[1].loads() >= before + 3);
  times().reduce((last, time) => (assert.ok(time - last > 350), time));
  assert.equal((await callers[1].quit()).code, 0);
});

test("two processes that want overlapping batches load each id once", async (scope) => {
  const redis = await startRedis(scope);
  const callers = await startPair(scope, { redis: redis.url });
  const sizes = await Promise.all(
    callers.map((caller, i) =>
      caller.run(async ({ cache, emit, sleep }, reversed) => {
        const load = (ids) => (emit("batch", { ids }),
          sleep(200).then(() => new Map(ids.map((id) => [id, id]))));
        const ids = [...Array(200).keys()];
        return (await cache.batch(load, { name: "b", ttl: "1h" })(reversed ? ids.reverse() : ids))
          .size;
      }, i)
    ),
  );
  assert.deepEqual([
    sizes,
    callers.flatMap((caller) => caller.events("batch")).flatMap(({ ids }) => ids).length,
  ], [[200, 200], 200]);
});
