import assert from "node:assert/strict";
import { z } from "zod";
import { defineDataset } from "../../../mod.ts";
import { startProxy } from "../../support/proxy.js";
import { startRedis } from "../../support/redis.js";
import { contract, ON_REQUEST, open, openFake, origin } from "../../support/services.js";
import { gate, test, until } from "../../support/test.js";

/** Returns a function that publishes a value through a loader. */
function source(bg, key) {
  let current;
  const writer = bg.write(key, () => current, { ...ON_REQUEST, immediate: false });
  return (value) => (current = value, writer.refresh());
}
const stateOf = async (bg, key) => (await bg.status()).find((each) => each.key === key).state;

contract(
  "a derived dataset waits for all its inputs, and follows changes and pins",
  async (open) => {
    const { bg, events } = open();
    const [setA, setB] = [source(bg, "a"), source(bg, "b")];
    const sum = origin(({ inputs }) => inputs.a + inputs.b);
    const mirror = bg.load("sum", sum, { inputs: { a: "a", b: defineDataset("b") }, retry: false });
    const { version } = await setA(1);
    await assert.rejects(mirror.refresh(), { code: "NOT_READY", message: /input "b"/ });
    await setB(10);
    await until(() => mirror.get() === 11);
    await setB(10);
    await setA(2);
    await until(() => mirror.get() === 12);
    await bg.pin("a", version);
    await until(() => mirror.get() === 11);
    assert.equal(sum.calls.length, 3);
    assert.equal(events("load:success").findLast(({ key }) => key === "sum").trigger, "input");
  },
);

contract("changes during a load are not missed, and are folded into one more", async (open) => {
  const { bg } = open();
  const set = source(bg, "a");
  const held = gate();
  const copy = origin(({ inputs }) => held.promise.then(() => inputs.a));
  const mirror = bg.load("copy", copy, { inputs: { a: "a" } });
  await set(0);
  await until(() => copy.calls.length === 1);
  for (let n = 1; n <= 20; n++) await set(n);
  held.resolve();
  await until(() => mirror.get() === 20);
  assert.equal(copy.calls.length, 2);
});

contract(
  "a change while no worker is up is caught up on, and a restart alone loads nothing",
  async (open) => {
    const { bg } = open();
    const set = source(bg, "a");
    const copy = origin(({ inputs }) => inputs.a);
    const mirror = bg.read("copy");
    for (const n of [1, 1, 2]) {
      await set(n);
      const writer = bg.write("copy", copy, { inputs: { a: "a" } });
      await bg.status();
      await until(() => mirror.get() === n);
      await writer.close();
    }
    assert.equal(copy.calls.length, 2);
  },
);

test("a derived dataset is stale while an input is, however far up", async (scope) => {
  const { bg, clock, stats } = openFake(scope);
  const load = origin(() => 1);
  bg.write("a", load, { every: "1m", retry: false });
  bg.write("b", ({ inputs }) => inputs.a, { inputs: { a: "a" } });
  const mirror = bg.load("c", ({ inputs }) => inputs.b, { inputs: { b: "b" } });
  const states =
    async () => [mirror.status().state, await stateOf(bg, "c"), stats().datasets[1].state];
  await clock.advance("1h");
  assert.deepEqual(await states(), ["fresh", "fresh", "fresh"]);
  load.fail();
  await clock.advance("3m");
  assert.deepEqual(await states(), ["stale", "stale", "stale"]);
  load.answer(() => 1);
  await clock.advance("1m");
  assert.deepEqual(await states(), ["fresh", "fresh", "fresh"]);
});

contract("a derived dataset that cannot follow its input is stale, and says why", async (open) => {
  const { bg } = open();
  const set = source(bg, "a");
  const inputs = { a: defineDataset("a", { schema: z.number() }) };
  const mirror = bg.load("copy", ({ inputs }) => inputs.a, { inputs, retry: false });
  await set(1);
  await mirror.ready();
  await set("text");
  await until(() => mirror.status().state === "stale");
  assert.match((await bg.status())[1].lastError.message, /input "a". The schema refused/);
  await set(2);
  await until(() => mirror.get() === 2 && mirror.status().state === "fresh");
  await bg.pause("copy");
  await set(3);
  await until(() => mirror.status().state === "stale");
  await bg.resume("copy");
  await until(() => mirror.get() === 3 && mirror.status().state === "fresh");
});

test("a change loads once across the fleet, and a worker that lags never takes it back", async (scope) => {
  const redis = await startRedis(scope);
  const proxy = await startProxy(scope, redis.port);
  const { bg } = open(scope, { redis: redis.url });
  const set = source(bg, "a");
  const seen = [];
  for (const url of [redis.url, proxy.url]) {
    const worker = open(scope, { redis: url, lease: "1s" });
    worker.bg.write("copy", ({ inputs }) => (seen.push(inputs.a), inputs.a), {
      inputs: { a: "a" },
    });
  }
  const mirror = bg.read("copy");
  for (let n = 1; n <= 4; n++) {
    if (n === 2) proxy.drop = ({ subscriber }, _, direction) => subscriber && direction === "down";
    await set(n);
    await until(() => mirror.get() === n);
  }
  // The deaf worker learns of the last load from its own checks.
  const { down } = proxy.bytes;
  await until(() => proxy.bytes.down > down + 6000);
  assert.deepEqual(seen, [1, 2, 3, 4]);
});

test("a cycle is refused, in one process and across two", async (scope) => {
  const redis = await startRedis(scope);
  const [first, second] = [0, 1].map(() => open(scope, { redis: redis.url }));
  const derive = ({ bg }, key, from) => bg.write(key, () => 1, { inputs: { from } });
  assert.throws(() => derive(first, "a", "a"), /cycle: "a" needs "a"/);
  derive(first, "a", "b");
  derive(first, "b", "c");
  assert.throws(() => derive(first, "c", "a"), /cycle: "c" needs "a" needs "b" needs "c"/);
  const writer = derive(second, "c", "a");
  await until(() => /cycle/.test(second.warnings.join()));
  await assert.rejects(writer.refresh(), { code: "REJECTED", message: /cycle/ });
  assert.throws(() => first.bg.write("d", () => 1, { inputs: ["a"] }), /as inputs/);
});

test("workers whose inputs differ after a restored dump do not load in turn", async (scope) => {
  const redis = await startRedis(scope);
  const seen = [];
  const start = () => {
    const { bg } = open(scope, { redis: redis.url, lease: "300ms" });
    bg.write("copy", ({ inputs }) => (seen.push(inputs.a), inputs.a), { inputs: { a: "a" } });
    return bg;
  };
  const bg = start();
  const mirror = bg.read("copy");
  await bg.publish("a", "old");
  await redis.call("SAVE");
  await bg.publish("a", "new");
  await until(() => mirror.get() === "new");
  await redis.restart();
  await until(async () => (await bg.status())[1].version === mirror.status().version);
  seen.length = 0;
  await start().status();
  await until(async () => await redis.info("cmdstat_zrange:calls") > 40);
  assert.deepEqual(seen, []);
});

test("a load builds on the latest input, though its announcement has not arrived", async (scope) => {
  const redis = await startRedis(scope);
  const proxy = await startProxy(scope, redis.port);
  const near = open(scope, { redis: redis.url }).bg;
  await near.publish("a", 1);
  const double = origin(({ inputs }) => 2 * inputs.a);
  const writer = open(scope, { redis: proxy.url }).bg.write("double", double, {
    inputs: { a: "a" },
  });
  await writer.refresh();
  proxy.drop = ({ subscriber }, _, direction) => subscriber && direction === "down";
  await near.publish("a", 2);
  await writer.refresh();
  assert.equal((await near.read("double").ready()).get(), 4);
});
