import assert from "node:assert/strict";
import { Cluster } from "ioredis";
import { prometheus } from "../../../lib/http/mod.ts";
import { changes, defineDataset } from "../../../mod.ts";
import { startRedis } from "../../support/redis.js";
import { KINDS, POLICY, startFleet, untilReported } from "../../support/rollouts.js";
import { contract, ON_REQUEST, open } from "../../support/services.js";
import { test, until } from "../../support/test.js";
import { startCluster } from "../../support/topologies.js";

const LONG = { steps: [1], bake: "1h" };

async function clusterClient(scope) {
  const [{ port }] = (await startCluster(scope)).shards;
  const client = new Cluster([{ host: "127.0.0.1", port }], { lazyConnect: true });
  scope.defer(() => client.disconnect());
  return client;
}

async function fleetOn(scope, options) {
  const redis = await startRedis(scope);
  return { ...await startFleet(scope, redis.url, options), redis };
}

for (const [kind, { define, content, wordOf }] of Object.entries(KINDS)) {
  for (const source of ["loader", "publish"]) {
    contract(`${kind}, ${source}: a bad version halts, and the next one passes`, async (open) => {
      const { bg, events } = open();
      const dataset = define(POLICY);
      let word = "first";
      const writer = source === "loader" && bg.write(dataset, () => content(word), ON_REQUEST);
      const write = (
        next,
      ) => (word = next, writer ? writer.refresh() : bg.publish(dataset, content(word)));
      await write("first");
      const mirror = await bg.read(dataset).ready();
      mirror.onChange((value) => wordOf(value) === "bad" && mirror.reject(new Error("no")));
      await untilReported(async () => (await bg.status())[0], 1);

      const { version } = await write("bad");
      await assert.rejects(bg.awaitRollout(dataset), {
        code: "REJECTED",
        message: /rejected the value: no/,
      });
      assert.deepEqual((await bg.status())[0].rollout, {
        ...{ state: "halted", version, step: 1, steps: 2 },
        reason: "The program rejected the value: no",
      });
      await until(() => wordOf(mirror.get()) === "first");
      assert.equal(wordOf(await bg.get(dataset)), "first");
      assert.equal((await write("bad")).changed, false);
      assert.equal((await bg.status())[0].rollout.state, "halted");

      await write("good");
      await bg.awaitRollout(dataset);
      assert.deepEqual([wordOf(mirror.get()), wordOf(await bg.get(dataset))], ["good", "good"]);
      const { rollout, pinned, readersLost } = (await bg.status())[0];
      assert.deepEqual([rollout, pinned, readersLost], [undefined, false, 0]);
      assert.deepEqual(
        events().filter(({ type }) => type.startsWith("rollout:")).map(({ type }) => type.slice(8)),
        ["step", "halted", "step", "step", "done"],
      );
    });
  }

  for (const topology of ["Redis", "a Cluster"]) {
    test(`${kind}, on ${topology}: a version goes to one, to half and to all`, async (scope) => {
      const redis = topology === "Redis"
        ? (await startRedis(scope)).url
        : await clusterClient(scope);
      const fleet = await startFleet(scope, redis, { kind, count: 6 });
      const takenAt = [];
      for (const { mirror } of fleet.readers) {
        mirror.onChange((word) => word === "good" && takenAt.push(performance.now()));
      }
      await fleet.publish("bad");
      await assert.rejects(fleet.settled(), { code: "REJECTED", message: /bad does not work/ });
      assert.equal(fleet.triedBy("bad").length, 1);

      await fleet.publish("good");
      await fleet.settled();
      await fleet.allHold("good");
      assert.ok(takenAt[1] - takenAt[0] >= 290 && takenAt[3] - takenAt[2] >= 290, String(takenAt));
    });
  }

  contract(`${kind}: bg.reject needs no roll-out, and ends with other content`, async (open) => {
    const { bg } = open();
    const dataset = define();
    await bg.publish(dataset, content("first"));
    await assert.rejects(bg.reject(dataset), { code: "NOT_FOUND", message: /no earlier version/ });
    const { version } = await bg.publish(dataset, content("bad"));
    const mirror = await bg.read(dataset).ready();
    await Promise.all([1, 2].map(() => bg.reject(dataset, { reason: "prices are zero" })));
    await until(() => wordOf(mirror.get()) === "first");
    await bg.publish(dataset, content("bad"));
    assert.deepEqual((await bg.status())[0].rollout, {
      ...{ state: "halted", version, step: 0, steps: 0, reason: "prices are zero" },
    });
    assert.equal(wordOf(await bg.get(dataset)), "first");
    await bg.publish(dataset, content("good"));
    await until(() => wordOf(mirror.get()) === "good");
    assert.equal((await bg.status())[0].rollout, undefined);
  });

  contract(`${kind}: a hundred rejections move a mirror by one version`, async (open) => {
    const { bg } = open();
    const dataset = define();
    await bg.publish(dataset, content("oldest"));
    const mirror = await bg.read(dataset).ready();
    for (const word of ["first", "bad"]) await bg.publish(dataset, content(word));
    await until(() => wordOf(mirror.get()) === "bad");
    await Promise.all(Array.from({ length: 100 }, () => mirror.reject(new Error("no"))));
    await mirror.reject(new Error("a request that began on the bad version"));
    await mirror.reject(new Error("a bug"), { version: mirror.status().version });
    assert.equal(wordOf(mirror.get()), "first");
    await until(async () => (await bg.status())[0].refusals[0].count === 1);
    await mirror.refresh().catch(() => {});
    assert.equal(wordOf(mirror.get()), "first");
    await bg.publish(dataset, content("good"));
    await until(() => wordOf(mirror.get()) === "good");
  });
}

contract("a mirror with nothing to go back to keeps its value, and reports", async (open) => {
  const { bg } = open();
  await bg.publish("k", 1);
  const mirror = await bg.read("k").ready();
  await mirror.reject("no");
  assert.equal(mirror.get(), 1);
  await until(async () => /no$/.test((await bg.status())[0].refusals[0].message));
});

test("only the stable version reaches what cannot take part", async (scope) => {
  const fleet = await fleetOn(scope, { count: 0, policy: { steps: ["100%"], bake: "1h" } });
  const snapshots = scope.directory();
  const canary = await fleet.addReader({}, { snapshots });
  await fleet.redis.call("ACL", "SETUSER", "ro", "on", ">pw", "~*", "&*", "+@all", "-@write");
  const others = await Promise.all([
    fleet.addReader({ canary: false }),
    fleet.addReader({ push: false, every: "100ms" }),
    fleet.addReader({}, { redis: fleet.redis.url.replace("//", "//ro:pw@") }),
  ]);
  const worker = open(scope, { redis: fleet.redis.url, snapshots });
  const inputs = [];
  const derived = worker.bg.write("derived", ({ inputs: { k } }) => inputs.push(k.word), {
    inputs: { k: fleet.dataset },
  });
  await untilReported(fleet.status, 3);
  await fleet.publish("second");
  await until(() => canary.mirror.get() === "second");

  await Promise.all([derived.refresh(), ...others.map(({ mirror }) => mirror.refresh())]);
  assert.deepEqual(others.map(({ tried }) => tried), [["first"], ["first"], ["first"]]);
  assert.deepEqual([...new Set(inputs)], ["first"]);
  assert.equal((await fleet.bg.get("k")).word, "first");
  assert.deepEqual(
    (await fleet.addReader()).tried,
    ["first"],
    "a reader starts on the stable version",
  );
  await canary.service.close();
  assert.equal((await open(scope, { snapshots }).bg.read("k").ready()).get().word, "first");

  await fleet.bg.promote("k");
  await until(() =>
    others.every(({ mirror }) => mirror.get() === "second") && inputs.includes("second")
  );
});

test("content that arrives meanwhile waits, and only the newest goes", async (scope) => {
  const fleet = await fleetOn(scope, { count: 2, policy: { steps: [1], bake: "2s" } });
  for (const word of ["a", "b", "c", "d", "e", "f", "g"]) await fleet.publish(word);
  await fleet.settled();
  await fleet.allHold("g");
  for (const { tried } of fleet.readers) assert.deepEqual(tried, ["first", "a", "g"]);
});

test("a stream of changes to a table lands, at the pace of its roll-outs", async (scope) => {
  const fleet = await fleetOn(scope, { kind: "table", count: 3 });
  let n = 0;
  await until(async () => {
    await fleet.bg.publish(fleet.dataset, changes({ put: [{ id: 0, word: String(++n) }] }));
    return fleet.events("rollout:done").length >= 3;
  });
  await fleet.settled();
  await fleet.allHold(String(n));
  assert.deepEqual(fleet.events("rollout:halted"), []);
  assert.deepEqual(fleet.readers.flatMap(({ events }) => events("mirror:error")), []);
});

test("a source that keeps producing poison is tried less and less often", async (scope) => {
  const fleet = await fleetOn(scope, { count: 2 });
  let n = 0;
  const haltedAt = [];
  fleet.service.subscribe(({ type }) => type === "rollout:halted" && haltedAt.push(Date.now()));
  await until(async () => (await fleet.publish(`bad ${++n}`), haltedAt.length >= 4));
  assert.ok(
    haltedAt[2] - haltedAt[1] >= 900 && haltedAt[3] - haltedAt[2] >= 1900,
    String(haltedAt),
  );
  assert.equal(fleet.holders("first").length, 2);
});

test("failures within the tolerance do not halt", async (scope) => {
  const fleet = await fleetOn(scope, {
    count: 3,
    policy: { steps: ["100%"], bake: 300, tolerance: 1 },
  });
  const select = ({ word }) => word === "first" ? word : assert.fail("odd one out");
  await fleet.addReader({ select });
  await untilReported(fleet.status, 4);
  await fleet.publish("second");
  await fleet.settled();
  await until(async () => (await fleet.status()).readersBehind === 1);
});

test("with nobody to try it on, a version goes to all after the bake, with a warning", async (scope) => {
  const fleet = await fleetOn(scope, { count: 0 });
  await fleet.publish("second");
  assert.equal((await fleet.bg.get("k")).word, "first");
  await fleet.settled();
  assert.equal(fleet.events("writer:warning")[0].error.code, "NO_READERS");
});

test("a pin ends a roll-out, and the unpin begins it again", async (scope) => {
  const fleet = await fleetOn(scope, { policy: LONG });
  await fleet.publish("second");
  await until(() => fleet.holders("second").length === 1);
  await assert.rejects(fleet.bg.awaitRollout("k", { timeout: 50 }), { code: "TIMEOUT" });
  await fleet.bg.pin("k", fleet.first.version);
  await fleet.allHold("first");
  await assert.rejects(fleet.settled(), { code: "REJECTED", message: /is pinned/ });
  assert.equal((await fleet.status()).rollout, undefined);

  await fleet.bg.unpin("k");
  await until(() => fleet.holders("second").length === 1);
  assert.equal((await fleet.status()).rollout.state, "running");
  assert.equal((await fleet.bg.get("k")).word, "first");
});

test("promote gives a halted version to all, even to the reader that rejected it", async (scope) => {
  const fleet = await fleetOn(scope, { policy: LONG });
  await fleet.publish("second");
  const [canary] = await until(() => fleet.holders("second").length && fleet.holders("second"));
  await canary.mirror.reject(new Error("a false alarm"));
  await assert.rejects(fleet.settled(), { code: "REJECTED" });
  await fleet.bg.promote("k");
  await fleet.allHold("second");
  assert.equal((await fleet.status()).rollout, undefined);
});

test("bg.reject stops a candidate, and takes back a version that has passed", async (scope) => {
  const fleet = await fleetOn(scope, { count: 2, policy: LONG });
  const { version } = await fleet.publish("second");
  await until(() => fleet.holders("second").length === 1);
  await fleet.bg.reject("k", { version });
  await fleet.allHold("first");
  await fleet.publish("third");
  await fleet.bg.promote("k");
  await fleet.allHold("third");
  await fleet.bg.reject("k");
  await fleet.allHold("first");
});

test("a definition sets or clears the policy, and a plain key leaves it", async (scope) => {
  const fleet = await fleetOn(scope, { count: 2, policy: LONG });
  await fleet.bg.publish("k", { word: "by key" });
  assert.equal((await fleet.status()).rollout.state, "running");
  await fleet.bg.publish(defineDataset("k"), { word: "no policy" });
  await fleet.allHold("no policy");
  assert.equal((await fleet.status()).rollout, undefined);
});

test("a roll-out that runs to plan makes nobody stale or behind, and a halt shows", async (scope) => {
  const redis = (await startRedis(scope)).url;
  const dataset = defineDataset("k", { rollout: { steps: [1], bake: "4s" } });
  const worker = open(scope, { redis });
  let n = 0;
  worker.bg.write(dataset, () => ++n, { every: "1s" });
  const services = [0, 1].map(() => open(scope, { redis }));
  const mirrors = await Promise.all(
    services.map(({ bg }) => bg.read(dataset, { staleAfter: "2s" }).ready()),
  );
  await until(async () => (await worker.bg.status())[0].rollout);
  const seen = new Set();
  await until(async () => {
    const [{ state, readersBehind }] = await worker.bg.status();
    for (const each of [state, readersBehind, ...mirrors.map((m) => m.status().state)]) {
      seen.add(each);
    }
    return worker.events("rollout:done").length >= 2;
  });
  assert.deepEqual([...seen], ["fresh", 0]);

  await worker.bg.pause("k");
  await worker.bg.awaitRollout("k");
  await worker.bg.reject("k");
  const metrics = async () =>
    await (await prometheus(services[0].service)(new Request("http://x/"))).text();
  await until(async () => /_rollout_halted\{.*\} 1/.test(await metrics()));
});

test("halted content stays halted when the source goes back and forth", async (scope) => {
  const fleet = await fleetOn(scope, { count: 2 });
  for (let i = 0; i < 3; i++) {
    await fleet.publish("bad");
    await assert.rejects(fleet.settled(), { code: "REJECTED" });
    await fleet.publish("first");
    await fleet.settled();
  }
  assert.equal(fleet.events("rollout:step").length, 1);
});

contract("the history stays bounded while content waits", async (open) => {
  const { bg } = open();
  const dataset = defineDataset("k", { rollout: LONG });
  for (let i = 0; i < 30; i++) await bg.publish(dataset, i);
  assert.ok((await bg.history(dataset)).length <= 7);
});
