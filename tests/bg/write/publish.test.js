import assert from "node:assert/strict";
import { z } from "zod";
import { conditionsOf } from "../../../lib/bg/operate/conditions.ts";
import { defineDataset, superjsonCodec } from "../../../mod.ts";
import { startAgent } from "../../support/agent.js";
import { OTHER, SAME } from "../../support/process.js";
import { startProxy } from "../../support/proxy.js";
import { startRedis } from "../../support/redis.js";
import { contract, ON_REQUEST, open, openFake, origin } from "../../support/services.js";
import { failureOf, gate, test, until } from "../../support/test.js";

contract(
  "publish creates a dataset that needs no worker, through its schema and validate",
  async (open) => {
    const { bg } = open();
    const flags = defineDataset("flags", { schema: z.object({ beta: z.boolean() }) });
    const mirror = bg.read(flags);
    await assert.rejects(bg.publish(flags, (previous) => previous), { code: "NOT_FOUND" });
    assert.deepEqual(await bg.status(), []);
    const { version } = await bg.publish(flags, { beta: true, extra: 1 });
    assert.deepEqual(mirror.get(), { beta: true });
    assert.deepEqual(await bg.publish(flags, { beta: true }), { version, changed: false });
    await assert.rejects(bg.publish(flags, { beta: 1 }), { code: "REJECTED" });
    const validate = (next, previous) => next.beta === previous.beta || "frozen";
    await assert.rejects(bg.publish(flags, { beta: false }, { validate }), /frozen/);
    const boom = new Error("boom");
    assert.equal(await failureOf(bg.publish(flags, () => Promise.reject(boom))), boom);
    await bg.publish(flags, ({ beta }) => ({ beta: !beta }));
    assert.deepEqual([mirror.get(), mirror.status().state], [{ beta: false }, "fresh"]);
    assert.deepEqual((await bg.status()).map(conditionsOf), [[]]);
    await bg.remove(flags);
    assert.deepEqual(await bg.status(), []);
  },
);

contract(
  "beside a loader, publish keeps its history depth and error, and clears its checkpoint",
  async (open) => {
    const { bg } = open();
    const load = origin((
      { checkpoint, setCheckpoint },
    ) => (setCheckpoint("c"), checkpoint ?? "full"));
    const mirror = await bg.load("k", load, { ...ON_REQUEST, history: 5 }).ready();
    await Promise.all([1, 2, 3, 4, 5, 6, 7, 8].map((n) => bg.publish("k", n)));
    assert.deepEqual([mirror.get(), (await bg.history("k")).length], [8, 6]);
    await mirror.refresh();
    assert.equal(mirror.get(), "full");
    load.fail();
    await assert.rejects(mirror.refresh(), /origin down/);
    await bg.publish("k", 9);
    assert.equal((await bg.status())[0].lastError.message, "origin down");
  },
);

contract("publish waits for a load, up to its timeout, and is then never applied", async (open) => {
  const { bg, events } = open();
  const held = gate();
  const mirror = bg.load("k", () => held.promise, ON_REQUEST);
  await until(() => events("load:start").length > 0);
  const patient = bg.publish("k", (previous) => `${previous}, changed`);
  await assert.rejects(bg.publish("k", "queued", { timeout: 50 }), { code: "TIMEOUT" });
  held.resolve("loaded");
  await patient;
  await bg.publish("k", (previous) => previous);
  assert.equal(mirror.get(), "loaded, changed");
});

contract("a function is not given undefined for a value that cannot be read", async (open) => {
  const { bg } = open();
  class Id {}
  const codec = superjsonCodec({
    classes: { Id: { class: Id, encode: () => 1, decode: () => new Id() } },
  });
  await bg.publish(defineDataset("k", { codec }), [new Id()]);
  await assert.rejects(bg.publish("k", (previous = []) => [...previous, 1]), /cannot be read/);
});

test("a tick that meets a publish is not lost", async (scope) => {
  const { bg, clock } = openFake(scope);
  const load = origin();
  bg.write("k", load, { every: "1h" });
  await clock.advance("59m59s");
  const held = gate();
  const publishing = bg.publish("k", () => held.promise);
  await clock.advance("2s");
  held.resolve("by hand");
  await publishing;
  await clock.advance("10s");
  assert.equal(load.calls.length, 2);
});

test("publishes from several processes apply one at a time, and none is lost", async (scope) => {
  const redis = await startRedis(scope);
  const agents = await Promise.all(
    [SAME, OTHER, SAME].map((runtime) => startAgent(scope, runtime, { redis: redis.url })),
  );
  const { bg } = open(scope, { redis: redis.url });
  await bg.publish("k", 0);
  bg.write("k", ({ previous }) => previous, { every: 100 });
  await Promise.all(
    agents.map((agent) =>
      agent.run(({ bg }) =>
        Promise.all(Array.from({ length: 30 }, () => bg.publish("k", (n) => n + 1)))
      )
    ),
  );
  assert.equal((await bg.read("k").ready()).get(), 90);
});

test("after a wipe, a function finds no value, whatever this process last saw", async (scope) => {
  const redis = await startRedis(scope);
  const { bg } = open(scope, { redis: redis.url });
  await bg.publish("k", 1);
  await redis.call("FLUSHALL");
  await assert.rejects(bg.publish("k", (n) => n + 1), { code: "NOT_FOUND" });
});

for (const lost of ["request", "reply"]) {
  test(`a publish whose ${lost} is lost is applied once`, async (scope) => {
    const redis = await startRedis(scope);
    const proxy = await startProxy(scope, redis.port);
    const { bg } = open(scope, { redis: proxy.url });
    await bg.publish("k", 0);
    const increment = origin((n) => n + 1);
    let committing;
    proxy.drop = (connection, data, direction) => {
      if (direction === "up" && data.includes('"owner"')) committing = connection;
      if (connection !== committing || direction !== (lost === "reply" ? "down" : "up")) {
        return false;
      }
      proxy.heal();
      connection.close();
      return true;
    };
    assert.equal((await bg.publish("k", increment)).changed, true);
    assert.ok(committing);
    assert.deepEqual([(await bg.read("k").ready()).get(), increment.calls.length], [1, 1]);
    assert.equal((await bg.history("k")).length, 2);
  });
}

contract("closing lets a publish finish", async (open) => {
  const { bg, close } = open();
  const [{ changed }] = await Promise.all([bg.publish("k", 1), close()]);
  assert.ok(changed);
  await assert.rejects(bg.publish("k", 2), { code: "CLOSED" });
});
