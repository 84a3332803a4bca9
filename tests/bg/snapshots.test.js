import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { contract, openFake } from "../support/services.js";
import { test, until } from "../support/test.js";

contract("a snapshot serves after a restart, with its true age", async (open, scope) => {
  const snapshots = scope.directory();
  const first = open({ snapshots });
  const before = await first.bg.load("k", () => new Map([[1, 2]]), { every: "1h" }).ready();
  await before.refresh();
  await first.close();

  const second = open({ snapshots, redis: false });
  const after = await second.bg.read("k", { select: (map) => map.get(1) }).ready();
  assert.equal(after.get(), 2);
  assert.deepEqual({ ...after.status(), ageMs: 0 }, {
    ...before.status(),
    source: "snapshot",
    ageMs: 0,
  });
});

test("embedded, a snapshot seeds the writer: no load until due, then with `previous`", async (scope) => {
  const entries = new Map();
  const snapshots = {
    get: (key) => Promise.resolve(entries.has(key) ? { value: entries.get(key) } : undefined),
    set: (key, value) => Promise.resolve(void entries.set(key, value)),
    delete: (key) => Promise.resolve(void entries.delete(key)),
  };
  const first = openFake(scope, { snapshots });
  const { clock } = first;
  const { version } = (await first.bg.load("k", () => ["saved"], { every: "1h" }).ready()).status();
  await first.close();
  await clock.advance("40m");

  const { bg, events } = openFake(scope, { snapshots, clock });
  const mirror = bg.load("k", ({ previous }) => previous, { every: "1h" });
  await clock.advance("19m");
  assert.deepEqual([mirror.get(), mirror.status().source, events("load:start")], [
    ["saved"],
    "snapshot",
    [],
  ]);
  await clock.advance("1m");
  assert.deepEqual([mirror.status().version, mirror.status().source, mirror.status().ageMs], [
    version,
    "live",
    0,
  ]);
});

test("a lagging mirror never overwrites a newer snapshot", async (scope) => {
  const snapshots = scope.directory();
  const { bg, close, clock } = openFake(scope, { snapshots });
  let count = 0;
  const writer = bg.write("k", () => ++count, { every: Infinity });
  await until(async () => (await bg.status())[0].version);
  const lagging = await bg.read("k", { push: false, select: (n) => n === 1 ? n : assert.fail() })
    .ready();
  await bg.read("k").ready();
  await writer.refresh();
  await lagging.refresh().catch(() => {});
  await close();
  assert.equal((await openFake(scope, { snapshots, clock }).bg.read("k").ready()).get(), 2);
});

test("a codec is given a Buffer, also from a snapshot", async (scope) => {
  const snapshots = scope.directory();
  const codec = { name: "text", encode: (text) => Buffer.from(text), decode: String };
  const first = openFake(scope, { snapshots, codec });
  await first.bg.publish("k", "saved");
  await first.close();
  assert.equal((await openFake(scope, { snapshots, codec }).bg.read("k").ready()).get(), "saved");
});
