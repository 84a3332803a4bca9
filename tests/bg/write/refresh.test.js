import assert from "node:assert/strict";
import { register, startWorker } from "../../support/fleet.js";
import { startRedis } from "../../support/redis.js";
import { contract, ON_REQUEST, open, openFake, origin } from "../../support/services.js";
import { failureOf, gate, test, until } from "../../support/test.js";

const RECENT = { ifOlderThan: "1m" };

contract(
  "with ifOlderThan, calls settle as the recent load did or will, also a failed one",
  async (open) => {
    const { bg } = open();
    const held = gate();
    const source = origin(() => held.promise);
    const mirror = bg.load("k", source, { ...ON_REQUEST, immediate: false });
    const burst = () =>
      Array.from({ length: 10 }, () => [bg.refresh("k", RECENT), mirror.refresh(RECENT)]).flat();
    const calls = burst();
    await until(() => source.calls.length > 0);
    calls.push(...burst());
    held.resolve("good");
    const [result] = await Promise.all(calls);
    assert.deepEqual([await bg.refresh("k", RECENT), mirror.get(), source.calls.length], [
      result,
      "good",
      1,
    ]);

    source.fail();
    await assert.rejects(bg.refresh("k"), /origin down/);
    for (const error of await Promise.all(burst().map(failureOf))) {
      assert.match(
        error.message,
        /origin down/,
      );
    }
    assert.equal(source.calls.length, 2);
  },
);

test("with ifOlderThan, a load begins once the last is that old", async (scope) => {
  const { bg, clock } = openFake(scope);
  const source = origin();
  const writer = bg.write("k", source, ON_REQUEST);
  await clock.advance("59s");
  await writer.refresh(RECENT);
  assert.equal(source.calls.length, 1);
  await clock.advance("1s");
  await Promise.all([writer.refresh(RECENT), writer.refresh(RECENT)]);
  assert.equal(source.calls.length, 2);
  await assert.rejects(writer.refresh({ ifOlderThan: "soon" }), /ifOlderThan/);
});

test("with ifOlderThan, a load whose worker died is not waited for for ever", async (scope) => {
  const redis = await startRedis(scope);
  const write = { every: "1h", retry: false, immediate: false, timeout: "1s" };
  const doomed = await startWorker(scope, redis.url, false);
  await doomed.run((c) => void (c.load = () => new Promise(() => {})));
  await register(doomed, "k", { ...write, immediate: true, timeout: "1h" });
  await doomed.saw("load:start");
  await doomed.kill();
  const { bg } = open(scope, { redis: redis.url, lease: "1s" });
  assert.equal((await bg.write("k", () => 1, write).refresh(RECENT)).changed, true);
});

contract("a full refresh is not answered by a load with a checkpoint", async (open) => {
  const { bg } = open();
  const given = [];
  const writer = bg.write("k", ({ checkpoint, setCheckpoint }) => {
    setCheckpoint("c");
    return given.push(checkpoint);
  }, ON_REQUEST);
  await writer.refresh();
  for (const refresh of [writer.refresh, (options) => bg.refresh("k", options)]) {
    given.length = 0;
    await Promise.all([refresh(), refresh({ full: true }), refresh()]);
    assert.ok(given.includes(undefined));
    await refresh();
    assert.equal(given.at(-1), "c");
  }
});

contract("refresh still works as a callback, whatever it is called with", async (open) => {
  const mirror = open().bg.load("k", origin(), ON_REQUEST);
  for (const junk of ["SIGHUP", null, { version: 1 }, new Event("x")]) await mirror.refresh(junk);
  assert.ok(mirror.get() >= 4);
});
