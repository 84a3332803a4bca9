// A fleet in the middle of an upgrade: each release and today's code on one Redis.
import assert from "node:assert/strict";
import { startAgent } from "../support/agent.js";
import { heals, LEASE_MS, moreLoads, publish, register } from "../support/fleet.js";
import { OTHER, SAME } from "../support/process.js";
import { startRedis } from "../support/redis.js";
import { releaseTest, startReleased } from "../support/release.js";
import { bothWays } from "../support/side_by_side.js";
import { until } from "../support/test.js";
import { open } from "../support/services.js";
import { publishTable, sizeOfTable } from "../support/tables.js";

const mirror = (agent) => agent.run((c) => void (c.mirror = c.bg.read("k", { every: "1h" })));
const holds = (agent, value) =>
  until(async () => await agent.run(({ mirror }) => mirror.get()) === value);

/** `f` returns the agent's `value`, after its `hold` if there is one. */
function cacheIn(agent, value) {
  return agent.run((c, value) => {
    c.value = value;
    c.f = c.cache(async () => (c.emit("loading"), await c.hold, c.value), {
      name: "f",
      ttl: "1h",
      tags: (id) => [`t${id}`],
    });
  }, value);
}
const call = (agent, id = 1) => agent.run(({ f }, id) => f(id), id);

bothWays("one writes rich values, inline and downloaded, and the other reads", async (a, b) => {
  await register(a, "k", { every: "1h" });
  await mirror(b);
  for (const size of [1, 100_000]) {
    await a.run((c, size) => {
      const value = new Map([[1n, {
        at: new Date(5),
        text: Array.from({ length: size }, () => Math.floor(Math.random() * 10)).join(""),
      }]]);
      c.load = () => value;
      return c.writer.refresh();
    }, size);
    await until(() =>
      b.run(({ mirror }, size) => {
        const { at, text } = mirror.get().get(1n);
        return at.getTime() === 5 && text.length === size;
      }, size)
    );
  }
  assert.equal((await b.run(({ bg }) => bg.refresh("k"))).changed, false);
  const [status] = await b.run(({ bg }) => bg.status());
  assert.deepEqual([status.key, status.state, status.writers], ["k", "fresh", 1]);
});

bothWays("two writers share a schedule, and one carries on alone", async (a, b) => {
  const EVERY_MS = 300;
  await register(a, "k", { every: EVERY_MS });
  await register(b, "k", { every: EVERY_MS });
  await until(() => [a, b].every((each) => each.events("load:success").length > 0));
  await moreLoads([a, b], 6);
  const ticks = [a, b].flatMap((each) => each.events("load:start"))
    .filter(({ trigger }) => trigger === "tick").map(({ at }) => at);
  const periods = (Math.max(...ticks) - Math.min(...ticks)) / EVERY_MS;
  assert.ok(ticks.length <= periods + 3, `${ticks.length} loads in ${periods} periods`);
  await a.quit();
  const ownTicks = () =>
    b.events("load:success").filter(({ trigger }) => trigger === "tick").length;
  const before = ownTicks();
  await until(() => ownTicks() >= before + 2);
});

bothWays("one pins, and the other follows it and restores it after a wipe", async (a, b, redis) => {
  await register(b, "k", { every: "1h" });
  await mirror(b);
  const { version } = await publish(b, "good");
  await publish(b, "bad");
  await a.run(({ bg }, version) => bg.pin("k", version), version);
  await holds(b, "good");

  await redis.call("FLUSHALL");
  await heals(async () => (await a.run(({ bg }) => bg.status()))[0].version === version);
  await a.run(({ bg }) => bg.unpin("k"));
  await holds(b, "bad");
});

bothWays("a cold cache key loads once between them", async (a, b, redis) => {
  await Promise.all([cacheIn(a, "a"), cacheIn(b, "b")]);
  await a.run((c) => void (c.hold = new Promise((done) => c.release = done)));
  const first = call(a);
  await a.saw("loading");
  await redis.call("CONFIG", "RESETSTAT");
  const second = call(b);
  // Only a process that waits for the other's load goes on asking.
  await until(async () => await redis.info("cmdstat_mget:calls") > 5);
  await a.run(({ release }) => release());
  assert.deepEqual([await first, await second, b.events("loading")], ["a", "a", []]);
});

for (
  const [how, invalidate] of Object.entries({
    key: ({ f }) => f.invalidate(1),
    tag: ({ cache }) => cache.invalidateTags(["t1"]),
  })
) {
  bothWays(`one invalidates by ${how} what the other has in memory`, async (a, b) => {
    await Promise.all([cacheIn(a, "new"), cacheIn(b, "old")]);
    assert.deepEqual([await call(b, 1), await call(b, 2), await call(a, 1)], ["old", "old", "old"]);
    await b.run((c) => c.value = "new");
    assert.deepEqual(await a.run(invalidate), { shared: true });
    await until(async () => await call(b, 1) === "new");
    assert.deepEqual([await call(a, 1), await call(a, 2)], ["new", "old"]);
  });
}

bothWays("a lock of one keeps the other out", async (a, b) => {
  const held = a.run((c) =>
    c.lock("l", () => new Promise((done) => (c.emit("inside"), c.release = done)))
  );
  await a.saw("inside");
  await assert.rejects(b.run(({ lock }) => lock("l", () => 1, { wait: 200 })), { code: "TIMEOUT" });
  await a.run(({ release }) => release());
  await held;
  assert.equal(await b.run(({ lock }) => lock("l", () => 1)), 1);
});

bothWays("a rate limit counts the calls of both", async (a, b) => {
  const allowed = [];
  for (const agent of [a, b, a, b, a]) {
    const take = ({ rateLimit }) => rateLimit({ name: "r", limit: "3/hour" }).take("client");
    allowed.push((await agent.run(take)).allowed);
  }
  assert.deepEqual(allowed, [true, true, true, false, false]);
});

releaseTest(
  "a worker of 0.1.0 drops a checkpoint, and follows what is published or derived",
  async (scope) => {
    const options = { redis: (await startRedis(scope)).url, lease: LEASE_MS };
    const old = await startReleased(scope, "0.1.0", OTHER, options);
    const { bg } = open(scope, options);
    const given = [];
    const manual = { every: "1h", immediate: false };
    const writer = bg.write("k", ({ checkpoint, setCheckpoint }) => {
      setCheckpoint("cursor");
      return given.push(checkpoint);
    }, manual);
    bg.write("copy", ({ inputs }) => inputs.k, { inputs: { k: "k" } });
    await register(old, "k", manual);
    await old.run((c) => void (c.mirror = c.bg.read("copy")));
    await writer.refresh();
    await writer.refresh();
    await publish(old, "from 0.1.0");
    await holds(old, "from 0.1.0");
    await writer.refresh();
    assert.deepEqual(given, [undefined, "cursor", undefined]);

    await bg.publish("k", "by hand");
    await holds(old, "by hand");
    const previous = (c) => (c.load = ({ previous }) => `after ${previous}`, c.writer.refresh());
    await old.run(previous);
    await holds(old, "after by hand");
    assert.deepEqual(old.events("warning"), []);
  },
);

bothWays(
  "one saves snapshots, and the other starts from them without Redis",
  async (a, b, redis, scope) => {
    const snapshots = scope.directory();
    await a.run(async ({ lastgood }, options) => {
      const { bg, close } = lastgood.createService(options);
      const mirror = await bg.load("k", () => "saved", { every: "1h" }).ready();
      await mirror.refresh();
      await close();
    }, { redis: redis.url, snapshots });
    const restored = async ({ lastgood }, snapshots) =>
      (await lastgood.createService({ snapshots }).bg.read("k").ready()).get();
    assert.equal(await b.run(restored, snapshots), "saved");
  },
);

releaseTest(
  "0.1.0 reports a table as unsupported, leaves it alone, and lists the rest",
  async (scope) => {
    const options = { redis: (await startRedis(scope)).url, lease: LEASE_MS };
    const [old, today] = await Promise.all([
      startReleased(scope, "0.1.0", OTHER, options),
      startAgent(scope, SAME, options),
    ]);
    await today.run(publishTable);
    await today.run(({ bg }) => bg.publish("k", 1));
    for (
      const use of [
        ({ bg }) => bg.read("table").refresh(),
        ({ bg }) => bg.write("table", () => "overwritten", { every: 100 }).refresh(),
        ({ bg }) => bg.pause("table"),
      ]
    ) await assert.rejects(old.run(use), { code: "UNSUPPORTED" });
    const status = await old.run(({ bg }) => bg.status());
    assert.deepEqual(status.map(({ state, lastError }) => lastError?.code ?? state), [
      "fresh",
      "UNSUPPORTED",
    ]);
    assert.equal(await today.run(sizeOfTable), 19_999);
  },
);
