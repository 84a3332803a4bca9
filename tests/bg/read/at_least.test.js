import assert from "node:assert/strict";
import { defineDataset } from "../../../mod.ts";
import { startProxy } from "../../support/proxy.js";
import { startRedis } from "../../support/redis.js";
import { startFleet } from "../../support/rollouts.js";
import { contract, open } from "../../support/services.js";
import { test } from "../../support/test.js";

/** With no timeout, so that only a refusal to wait can end it. */
const refuses = (mirror, options, message) =>
  assert.rejects(mirror.ready({ ...options, timeout: Infinity }), { code: "NOT_READY", message });

test("a reader 80 ms away sees each write, also through a derived dataset and without push", async (scope) => {
  const redis = await startRedis(scope);
  const far = Object.assign(await startProxy(scope, redis.port), { delayMs: 40 });
  const { bg } = open(scope, { redis: redis.url });
  const source = defineDataset("k", { schemaVersion: 2 });
  bg.write("double", ({ inputs }) => 2 * inputs.source, { inputs: { source } });
  const reader = open(scope, { redis: far.url }).bg;
  const [pushed, polling, derived] = [
    reader.read(source),
    reader.read(source, { push: false }),
    reader.read("double"),
  ];
  let atLeast;
  for (let n = 1; n < 5; n++) {
    atLeast = (await bg.publish(source, n)).version;
    const mirrors = await Promise.all([
      pushed.ready({ atLeast }),
      polling.ready({ atLeast }),
      derived.ready({ atLeast, of: source }),
    ]);
    assert.deepEqual(mirrors.map((mirror) => mirror.get()), [n, n, 2 * n]);
  }
  far.partition();
  await pushed.ready({ atLeast, timeout: 1 });
  await assert.rejects(
    pushed.ready({ atLeast: atLeast + 1, timeout: 200 }),
    /has not reached version \d+ after/,
  );
});

contract("it does not wait for a version that is not coming", async (open) => {
  const { bg } = open();
  const first = await bg.publish("k", 1);
  bg.write("d", ({ inputs: { k } }) => k === 3 ? assert.fail("three") : k, { inputs: { k: "k" } });
  const [mirror, derived] = [
    bg.read("k", { select: (n) => n === 3 ? assert.fail("three") : n }),
    bg.read("d"),
  ];
  await derived.ready();
  for (const atLeast of [first.version + 1e9, Infinity, NaN]) {
    await refuses(mirror, { atLeast }, /No such version/);
    await refuses(derived, { atLeast, of: "k" }, /No such version/);
  }
  await refuses(derived, { atLeast: first.version, of: "other" }, /not one of its inputs/);
  await assert.rejects(mirror.ready({ atLeast: "5" }), /atLeast/);

  await bg.pin("k", first.version);
  const pinned = await bg.publish("k", 2);
  await refuses(mirror, { atLeast: pinned.version }, /is pinned/);
  await refuses(derived, { atLeast: pinned.version, of: "k" }, /input is pinned/);
  await bg.unpin("k");
  const { version } = await bg.publish("k", 3);
  await refuses(mirror, { atLeast: version }, /three/);
  await refuses(derived, { atLeast: version, of: "k" }, /last load failed: three/);
});

test("it waits for a roll-out, but not past a halt", async (scope) => {
  const fleet = await startFleet(scope, (await startRedis(scope)).url, { count: 2 });
  const { mirror } = await fleet.addReader({ canary: false });
  await refuses(mirror, { atLeast: (await fleet.publish("bad")).version }, /halted.*does not work/);
  await mirror.ready({ atLeast: (await fleet.publish("good")).version });
  assert.equal(mirror.get(), "good");
});
