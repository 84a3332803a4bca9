// Roll-outs through deaths, deploys, takeovers and losses of data.
import assert from "node:assert/strict";
import { OTHER, SAME } from "../../support/process.js";
import { startProxy } from "../../support/proxy.js";
import { startRedis } from "../../support/redis.js";
import { KINDS, startFleet, startMortalReader, untilReported } from "../../support/rollouts.js";
import { ON_REQUEST, open } from "../../support/services.js";
import { test, until } from "../../support/test.js";

for (const word of ["exit", "hang"]) {
  test(`a version that makes its reader ${word} costs one reader`, async (scope) => {
    const { url } = await startRedis(scope);
    const fleet = await startFleet(scope, url, { count: 0 });
    const start = (runtime) => startMortalReader(scope, runtime, { redis: url });
    const readers = await Promise.all([SAME, OTHER, SAME].map(start));
    await untilReported(fleet.status, 3);
    await fleet.publish(word);
    await until(() => readers.some(({ words }) => words().includes(word)));
    readers.push(await start(SAME));
    await assert.rejects(fleet.settled(), { code: "REJECTED", message: /vanished or hung/ });

    await fleet.publish("fixed");
    await fleet.settled();
    await until(() => readers.filter(({ words }) => words().at(-1) === "fixed").length === 3);
    assert.equal(readers.filter(({ words }) => words().includes(word)).length, 1);
  });
}

test("a deploy that replaces every reader does not halt a roll-out", async (scope) => {
  const { url } = await startRedis(scope);
  const fleet = await startFleet(scope, url, {
    count: 6,
    policy: { steps: [1, "50%"], bake: "2s" },
  });
  await fleet.publish("second");
  await until(() => fleet.holders("second").length === 1);
  const old = [...fleet.holders("second"), ...fleet.holders("first")];
  for (const reader of old) {
    await reader.service.close();
    fleet.readers[fleet.readers.indexOf(reader)] = await fleet.addReader();
  }
  await fleet.settled();
  await fleet.allHold("second");
  assert.deepEqual([fleet.events("rollout:halted"), fleet.events("writer:warning")], [[], []]);
});

test("a version that makes programs close cleanly halts after three replacements", async (scope) => {
  const { url } = await startRedis(scope);
  const fleet = await startFleet(scope, url, { count: 3, policy: { steps: [1], bake: "5s" } });
  let closed = 0;
  const supervise = ({ mirror, service }) =>
    mirror.onChange(async (word) => {
      if (word !== "second") return;
      closed++;
      await service.close();
      supervise(await fleet.addReader());
    });
  fleet.readers.forEach(supervise);
  await fleet.publish("second");
  await assert.rejects(fleet.settled(), { code: "REJECTED", message: /3 replacements in a row/ });
  assert.equal(closed, 4);
});

test("readers and a publisher that are 80 ms away halt the bad and pass the good", async (scope) => {
  const proxy = await startProxy(scope, (await startRedis(scope)).port);
  proxy.delayMs = 40;
  const fleet = await startFleet(scope, proxy.url, { kind: "table" });
  await fleet.publish("bad");
  await assert.rejects(fleet.settled(), { code: "REJECTED" });
  await fleet.publish("good");
  await fleet.settled();
  await fleet.allHold("good");
  assert.equal(fleet.triedBy("bad").length, 1);
});

test("a roll-out that no process moves on says so, and any process can take it over", async (scope) => {
  const { url } = await startRedis(scope);
  const fleet = await startFleet(scope, url, { count: 2, policy: { steps: [1], bake: "1s" } });
  await fleet.publish("second");
  await fleet.service.close();
  const { bg } = open(scope, { redis: url });
  await until(async () => /No process/.test((await bg.status())[0].rollout.reason));
  await bg.awaitRollout("k");
  await fleet.allHold("second");
});

test("a second worker finishes the roll-out of the first", async (scope) => {
  const { url } = await startRedis(scope);
  const fleet = await startFleet(scope, url, { count: 2, policy: { steps: [1], bake: "2s" } });
  await fleet.service.close();
  const [one, two] = [0, 1].map(() => open(scope, { redis: url, lease: "2s" }));
  await one.bg.write(fleet.dataset, () => ({ word: "second" }), ON_REQUEST).refresh();
  await until(() => fleet.holders("second").length === 1);
  await one.service.close();
  two.bg.write(fleet.dataset, () => ({ word: "second" }), ON_REQUEST);
  await fleet.allHold("second");
});

const LOSSES = {
  "a wipe": (redis) => redis.call("FLUSHALL"),
  "an empty restart": (redis) => redis.restart({ empty: true }),
  "a restore from before it": (redis) => redis.restart(),
};

for (const [name, lose] of Object.entries(LOSSES)) {
  for (const kind of ["value", "table"]) {
    test(`${kind}: a roll-out and a halt hold through ${name}`, async (scope) => {
      const redis = await startRedis(scope);
      const fleet = await startFleet(scope, redis.url, {
        kind,
        policy: { steps: [1], bake: "1s" },
      });
      const { bg } = open(scope, { redis: redis.url, lease: "2s" });
      let word = "first";
      const content = () => kind === "table" ? [{ id: 0, word }] : { word };
      const writer = bg.write(fleet.dataset, content, { every: "500ms" });
      await writer.refresh();
      await fleet.settled();
      await redis.call("SAVE");
      word = "bad";
      await until(async () => (await fleet.status()).rollout.state === "halted");
      await lose(redis);
      await until(() => writer.refresh());
      await until(async () => (await fleet.status()).rollout.state === "halted");
      assert.equal(fleet.triedBy("bad").length, 1);

      word = "good";
      await until(() => fleet.holders("good").length === 1);
      await lose(redis);
      await fleet.allHold("good");
      assert.equal(fleet.triedBy("bad").length, 1);
    });
  }
}

test("an outage is not taken for the readers' silence", async (scope) => {
  const redis = await startRedis(scope);
  const fleet = await startFleet(scope, redis.url, { policy: { steps: [1], bake: "1s" } });
  await fleet.publish("second");
  await until(() => fleet.holders("second").length === 1);
  redis.freeze();
  await until(() => fleet.readers.every(({ events }) => events("redis:down").length > 0));
  redis.thaw();
  await fleet.allHold("second");
  assert.deepEqual(fleet.events("rollout:halted"), []);
});

test("after a wipe, a new process does not hand its version to all as a first one", async (scope) => {
  const redis = await startRedis(scope);
  const fleet = await startFleet(scope, redis.url);
  await redis.call("FLUSHALL");
  const { bg } = open(scope, { redis: redis.url });
  await bg.publish(fleet.dataset, { word: "bad" });
  await assert.rejects(bg.awaitRollout("k"), { code: "REJECTED" });
  assert.equal(fleet.triedBy("bad").length, 1);
});

for (const [kind, { content }] of Object.entries(KINDS)) {
  for (const name of ["a wipe", "an empty restart"]) {
    test(`${kind}: after ${name} that nobody repairs, readers name the stable version`, async (scope) => {
      const redis = await startRedis(scope);
      const fleet = await startFleet(scope, redis.url, { kind });
      await fleet.service.close();
      await LOSSES[name](redis);
      const { bg } = open(scope, { redis: redis.url });
      await bg.publish(fleet.dataset, content("bad"));
      await assert.rejects(bg.awaitRollout("k"), { code: "REJECTED" });
      assert.equal(fleet.triedBy("bad").length, 1);

      await bg.publish(fleet.dataset, content("good"));
      await bg.awaitRollout("k");
      await fleet.allHold("good");
      assert.equal((await fleet.addReader()).mirror.get(), "good");
    });
  }
}

test("every mirror of a service tries the candidate, and they close as one reader", async (scope) => {
  const { url } = await startRedis(scope);
  const fleet = await startFleet(scope, url, { count: 3, policy: { steps: [1], bake: "1s" } });
  const select = ({ word }) => word === "picky" ? assert.fail("not this one") : word;
  for (const { bg } of fleet.readers) {
    await bg.read("k", { select }).ready();
    await bg.read("k", { canary: false }).ready();
  }
  await fleet.publish("picky");
  await assert.rejects(fleet.settled(), { code: "REJECTED", message: /not this one/ });

  await fleet.publish("good");
  await (await until(() => fleet.holders("good")[0])).service.close();
  await fleet.settled();
});
