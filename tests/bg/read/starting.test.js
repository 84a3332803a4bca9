// G16, and what a reader does with a version that it cannot use.
import assert from "node:assert/strict";
import { conditionsOf } from "../../../lib/bg/operate/conditions.ts";
import { startWorker } from "../../support/fleet.js";
import { OTHER, SAME } from "../../support/process.js";
import { startProxy } from "../../support/proxy.js";
import { startRedis } from "../../support/redis.js";
import { KINDS, startMortalReader } from "../../support/rollouts.js";
import { contract, ON_REQUEST, open, openFake } from "../../support/services.js";
import { gate, test, until } from "../../support/test.js";

for (const [kind, { define, content, wordOf }] of Object.entries(KINDS)) {
  const dataset = define();
  const select = (value) => wordOf(value).startsWith("bad") ? assert.fail("no") : wordOf(value);

  contract(
    `${kind}: a reader starts on the newest version that it accepts`,
    async (open, scope) => {
      const { bg } = open({ snapshots: scope.directory() });
      for (const word of ["old", "good", "bad 1", "bad 2"]) {
        await bg.publish(dataset, content(word));
      }
      const mirror = await bg.read(dataset, { select }).ready();
      assert.equal(mirror.get(), "good");
      await until(async () => (await bg.status())[0].readersBehind === 1);
      await bg.publish(dataset, content("fixed"));
      await until(() => mirror.get() === "fixed");
    },
  );

  contract(`${kind}: it falls back on nothing that is newer than a pin`, async (open) => {
    const { bg } = open();
    const { version } = await bg.publish(dataset, content("bad"));
    await bg.publish(dataset, content("newer"));
    await bg.pin(dataset, version);
    await assert.rejects(bg.read(dataset, { select }).ready({ timeout: "500ms" }), {
      code: "NOT_READY",
    });
  });
}

test("a pin ends the crash loop of a reader that has snapshots", async (scope) => {
  const redis = await startRedis(scope);
  const far = Object.assign(await startProxy(scope, redis.port), { delayMs: 20 });
  const snapshots = scope.directory();
  const { bg } = open(scope, { redis: redis.url });
  const { version } = await bg.publish("k", { word: "first" });
  await bg.publish("k", { word: "exit" });
  const saver = open(scope, { redis: redis.url, snapshots });
  await saver.bg.read("k").ready();
  await saver.service.close();

  await bg.pin("k", version);
  const reader = await startMortalReader(scope, SAME, { redis: far.url, snapshots });
  await reader.saw("held");
  assert.deepEqual(reader.words(), ["first"]);
});

test("readers that die of a version count as lost, and not as readers", async (scope) => {
  const { url } = await startRedis(scope);
  const { bg } = open(scope, { redis: url });
  await bg.publish("k", { word: "first" });
  const start = (runtime) => startMortalReader(scope, runtime, { redis: url });
  const readers = await Promise.all([SAME, OTHER, SAME].map(start));
  await until(async () => (await bg.status())[0].readers === 3);
  await bg.publish("k", { word: "exit" });
  await Promise.all(readers.map(({ exited }) => exited));
  await start(SAME).then(({ exited }) => exited, () => {});
  await until(async () => (await bg.status())[0].readersLost === 4);
  const [status] = await bg.status();
  assert.deepEqual([status.readers, conditionsOf(status)], [0, ["readers lost"]]);

  await bg.publish("k", { word: "fixed" });
  assert.equal((await bg.status())[0].readersLost, 0);
});

test("an async select that hangs times out, and holds up no newer version", async (scope) => {
  const { bg, clock, events } = openFake(scope);
  const select = (n) => n % 2 ? Promise.resolve(n) : gate().promise;
  await bg.publish("k", 1);
  const mirror = await bg.read("k", { select }).ready();
  for (const n of [2, 3]) {
    bg.publish("k", n);
    await clock.advance("2s");
  }
  assert.equal(mirror.get(), 3);
  bg.publish("k", 4);
  await clock.advance("31s");
  assert.equal(mirror.get(), 3);
  assert.equal(mirror.status().error.code, "TIMEOUT");
  assert.match(events("mirror:error").at(-1).error.message, /select gave no result in 30s/);
});

test("an async select that fails is tried again, with back-off", async (scope) => {
  const { bg, clock } = openFake(scope);
  const calls = [];
  let isDown = true;
  const select = (
    n,
  ) => (calls.push(n), isDown ? Promise.reject(new Error("ECONNRESET")) : Promise.resolve(n));
  await bg.publish("k", 1);
  const mirror = bg.read("k", { select, every: "1h" });
  await clock.advance("2m");
  assert.ok(calls.length > 3 && calls.length < 16, String(calls.length));
  isDown = false;
  await clock.advance("70s");
  assert.equal(mirror.get(), 1);
});

test("a refresh outlasts a loader that blocks the one worker for 14 s", async (scope) => {
  const { url } = await startRedis(scope);
  const worker = await startWorker(scope, url, { ...ON_REQUEST, every: "1h" }, { lease: "30s" });
  await worker.saw("load:success");
  await worker.run((context) => {
    context.load = () => {
      context.load = () => "second";
      context.emit("blocking");
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 14_000);
      return "first";
    };
    context.writer.refresh();
  });
  await worker.saw("blocking");
  const { bg } = open(scope, { redis: url });
  await bg.refresh("k");
  assert.equal(await bg.get("k"), "second");
});
