import assert from "node:assert/strict";
import process from "node:process";
import { startAgent } from "../support/agent.js";
import { OTHER, RUN, SAME } from "../support/process.js";
import { startRedis } from "../support/redis.js";
import { test, until } from "../support/test.js";

const PUBLISHES = Number(process.env.PUBLISHES ?? 2000);
const withGc = { ...RUN, deno: [...RUN.deno, "--v8-flags=--expose-gc"] };

const heapOf = (agent) =>
  agent.run(async (c) => {
    if (!globalThis.Bun) {
      return (gc(), gc(), Deno.memoryUsage().heapUsed + Deno.memoryUsage().external);
    }
    Bun.gc(true);
    const { heapSize } = (await c.import("bun:jsc")).heapStats();
    return heapSize;
  });

/** Has the worker's `writer` publish again and again to the reader's `mirror`. */
async function assertLevelsOff(redis, worker, reader) {
  async function publish(count) {
    const version = await worker.run(async ({ writer }, count) => {
      let version;
      while (count > 0) {
        await writer.refresh().then((result) => (count--, version = result.version), () => {});
      }
      return version;
    }, count);
    await until(() =>
      reader.run(({ mirror }, version) => mirror.status().version >= version, version)
    );
    return {
      worker: await heapOf(worker),
      reader: await heapOf(reader),
      redis: await redis.info("used_memory"),
    };
  }
  const samples = [];
  for (let i = 0; i < 4; i++) samples.push(await publish(PUBLISHES / 4));
  if (process.env.PUBLISHES) console.log(`worker on ${SAME}, reader on ${OTHER}`, samples);

  // Keeping as little as a tenth of each value would show.
  for (const part of ["worker", "reader", "redis"]) {
    assert.ok(samples[3][part] - samples[1][part] < 1_300_000, JSON.stringify(samples));
  }
}

test("memory levels off over thousands of loads, one in ten failing", async (scope) => {
  const redis = await startRedis(scope);
  const [worker, reader] = await Promise.all(
    [SAME, OTHER].map((name) =>
      startAgent(scope, withGc[name], { redis: redis.url }, { onEvent() {} })
    ),
  );
  await reader.run((c) => void (c.mirror = c.bg.read("k")));
  await worker.run((c) => {
    let count = 0;
    c.writer = c.bg.write("k", () => {
      if (++count % 10 === 0) throw new Error("one in ten");
      return { count, noise: crypto.getRandomValues(new Uint8Array(count % 2 ? 6000 : 20_000)) };
    }, { every: "100ms", retry: false });
  });

  await assertLevelsOff(redis, worker, reader);
  assert.ok(await redis.call("DBSIZE") < 20);
}, { timeout: 300_000 });

test("200,000 short-lived tagged entries leave nothing behind, in the heap or in Redis", async (scope) => {
  const redis = await startRedis(scope);
  const options = { redis: redis.url, redisTimeout: "10s" };
  const agent = await startAgent(scope, withGc[SAME], options);
  const fill = (count, shared) =>
    agent.run(
      async ({ service, cache }, count, shared) => {
        const tags = (id) => ["shared", `own:${id}`];
        const f = cache((id) => id, {
          name: "f",
          ttl: "2s",
          tags,
          store: shared ? undefined : false,
          memory: { max: count },
        });
        for (let id = 0; id < count; id += 500) {
          await Promise.all(
            Array.from({ length: 500 }, (_, i) => f(id + i)),
          );
        }
        await cache.invalidateTags(["shared"]);
        return await f.peek(count - 1) ?? service.stats().caches.at(-1).sets;
      },
      count,
      shared,
    );
  const emptied = () =>
    until(() => agent.run(({ stats }) => stats().caches.every(({ entries }) => entries === 0)));

  assert.equal(await fill(5000, true), 5000);
  await emptied();
  // The number of the last invalidation and its list of gaps stay, one of each for the namespace.
  await until(async () => await redis.call("DBSIZE") === 2);
  for (const key of await redis.call("KEYS", "*")) assert.match(key, /last-change/);
  const baseline = await heapOf(agent);
  assert.equal(await fill(200_000, false), 200_000);
  await emptied();
  await until(async () => await heapOf(agent) - baseline < 2e6);
});

test(
  "memory levels off over thousands of changes to a table whose keys come and go",
  async (scope) => {
    const redis = await startRedis(scope);
    const [worker, reader] = await Promise.all(
      [SAME, OTHER].map((name) =>
        startAgent(scope, withGc[name], { redis: redis.url }, { onEvent() {} })
      ),
    );
    await reader.run((c) => {
      c.mirror = c.bg.read(c.lastgood.defineTable("t", { key: "id" }), {
        indexes: { id: (row) => row.id },
      });
      // Holding an old version must not keep the later ones alive.
      c.mirror.onChange((table) => c.first ??= table);
    });
    await worker.run((c) => {
      const idOf = (n) => `a key that is long enough for a leak of them to show ${n}`;
      const range = (from, length) => Array.from({ length }, (_, i) => idOf(from + i));
      const rowsOf = (ids) => ids.map((id) => ({ id, noise: Math.random() }));
      let next = 0;
      const load = ({ previous }) =>
        previous
          ? c.lastgood.changes({
            remove: range(next, 20),
            put: rowsOf(range((next += 20) + 980, 20)),
          })
          : rowsOf(range(0, 1000));
      c.writer = c.bg.write(c.lastgood.defineTable("t", { key: "id" }), load, { every: Infinity });
    });
    await assertLevelsOff(redis, worker, reader);
    assert.equal(await reader.run(({ mirror }) => mirror.get().size), 1000);
    // Small segments outlive their versions by two seconds.
    await until(async () => await redis.call("DBSIZE") < 60, 5000);
  },
  { timeout: 300_000 },
);

test("a slow load does not hold the values that were read together with its key", async (scope) => {
  const redis = await startRedis(scope);
  const agent = await startAgent(scope, withGc[SAME], { redis: redis.url, redisTimeout: "30s" });
  await agent.run(async (c) => {
    const load = (id) =>
      id < 0 ? new Promise(() => c.emit("loading", { id })) : "x".repeat(100_000);
    c.f = c.cache(load, { name: "f", ttl: "1h", memory: false });
    c.hits = () => Promise.all(Array.from({ length: 30 }, (_, id) => c.f(id))).then(() => {});
    await c.hits().then(c.hits);
  });
  const before = await heapOf(agent);
  for (let id = -1; id >= -20; id--) await agent.run((c, id) => (c.f(id), c.hits()), id);
  await until(() => agent.events("loading").length === 20);
  // The hits came to 60 MB.
  const held = await heapOf(agent) - before;
  assert.ok(held < 20e6, `${held} bytes are held`);
});
