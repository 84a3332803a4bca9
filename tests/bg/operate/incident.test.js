import assert from "node:assert/strict";
import fc from "fast-check";
import { z } from "zod";
import { diffValues } from "../../../lib/bg/operate/diff.ts";
import { linesOf } from "../../../lib/bg/operate/diff_text.ts";
import { prometheus } from "../../../lib/http/mod.ts";
import { internalsOf } from "../../../lib/service/internals.ts";
import { changes, defineDataset, defineTable } from "../../../mod.ts";
import { finish, root, RUN, SAME } from "../../support/process.js";
import { releaseTest, startReleased } from "../../support/release.js";
import { startRedis } from "../../support/redis.js";
import { contract, ON_REQUEST, open, openFake, origin } from "../../support/services.js";
import { test, until } from "../../support/test.js";

contract("get and diff read stored versions, by path", async (open) => {
  const { bg } = open();
  const list = Array.from({ length: 5000 }, (_, id) => ({ id }));
  const old = { list, rates: new Map([["a", 1]]), at: new Date(1), gone: undefined };
  const { version } = await bg.publish("k", old);
  await assert.rejects(bg.diff("k"), { code: "NOT_FOUND", message: /earlier version/ });
  await bg.publish("k", {
    list: list.toSpliced(7, 0, "new"),
    rates: new Map([["a", 2]]),
    at: new Date(2),
  });
  assert.deepEqual(await bg.diff("k"), {
    added: 1,
    changed: 2,
    removed: 1,
    entries: [
      { path: ["list", 7], after: "new" },
      { path: ["rates", "a"], before: 1, after: 2 },
      { path: ["at"], before: new Date(1), after: new Date(2) },
      { path: ["gone"], before: undefined },
    ],
  });
  assert.equal((await bg.diff("k", { limit: 1 })).entries.length, 1);
  assert.deepEqual([await bg.get("k", { version }), (await bg.get("k")).at], [old, new Date(2)]);
  await assert.rejects(bg.get("k", { version: 1 }), {
    code: "NOT_FOUND",
    message: /its versions are/,
  });
});

contract("a table is compared by key, either way round", async (open) => {
  const { bg } = open();
  const table = defineTable("t", { key: "id" });
  const first = await bg.publish(table, [{ id: 1 }, { id: 2 }]);
  const second = await bg.publish(table, changes({ put: [{ id: 3 }], remove: [1] }));
  assert.deepEqual((await bg.diff("t")).entries, [{ path: [3], after: { id: 3 } }, {
    path: [1],
    before: { id: 1 },
  }]);
  const back = await bg.diff(table, { from: second.version, to: first.version });
  assert.deepEqual(back.entries.map(({ path }) => path[0]), [1, 3]);
  assert.deepEqual([...(await bg.get("t", { version: first.version })).keys()], [1, 2]);
});

test("one edit to an array is one difference, and the counts add up for any two", () => {
  const items = fc.array(fc.nat(4), { maxLength: 30 });
  fc.assert(
    fc.property(items, items, fc.nat(), fc.nat(5), (a, b, at, item) => {
      const count = ({ added, changed, removed }) => added + changed + removed;
      const longer = a.toSpliced(at % (a.length + 1), 0, item);
      assert.deepEqual([count(diffValues(a, longer, 0)), count(diffValues(longer, a, 0))], [1, 1]);
      const diff = diffValues(a, b, 0);
      assert.deepEqual([diff.added - diff.removed, count(diff) === 0], [
        b.length - a.length,
        String(a) === String(b),
      ]);
    }),
    { seed: 1, numRuns: 3000 },
  );
});

contract(
  "the last ten distinct errors outlast a success, masked and with the user's frame",
  async (open) => {
    const { bg } = open();
    let message;
    const writer = bg.write("k", function loadPrices() {
      if (message) throw new Error(message);
      return 1;
    }, { ...ON_REQUEST, immediate: false, retry: false });
    for (message of [..."abcdefghijk", "no https://u:secret@host", "k", ""]) {
      await writer.refresh()
        .catch(() => {});
    }
    const [{ errors, lastError }] = await bg.status();
    assert.deepEqual([lastError, errors.length, errors[0].count, errors[1].message], [
      undefined,
      10,
      2,
      "no https://***@host",
    ]);
    assert.match(errors[0].frame, /loadPrices.*incident\.test\.js:\d+/);
  },
);

test("a reader that refuses a version is behind, and one on a slower schedule is not", async (scope) => {
  const { url } = await startRedis(scope);
  const [{ bg }, strict, slow] = [0, 1, 2].map(() => open(scope, { redis: url }));
  const source = origin(() => 1);
  const writer = bg.write("k", source, { every: "1h" });
  await strict.bg.read(defineDataset("k", { schema: z.number() })).ready();
  await slow.bg.read("k", { push: false, every: "1h" }).ready();
  const status = async () => (await bg.status())[0];
  await until(async () => (await status()).readers === 2);
  source.answer(() => "text");
  await writer.refresh();
  await until(async () => (await status()).readersBehind > 0);
  const { readersBehind, refusals: [{ count, message }] } = await status();
  assert.deepEqual([readersBehind, count, /number/.test(message)], [1, 1, true]);
  source.answer(() => 2);
  await writer.refresh();
  await until(async () => (await status()).readersBehind === 0);
});

test("multiplied numbers stay in place, and a Set has no order", () => {
  const prices = [100, 250, 10_000, 399, 120];
  assert.deepEqual(
    diffValues(prices, prices.map((price) => price * 100), 9).entries,
    prices.map((before, i) => ({ path: [i], before, after: before * 100 })),
  );
  assert.deepEqual(diffValues(new Set("abc"), new Set("cbad"), 9).entries, [{
    path: [3],
    after: "d",
  }]);
});

test("a line shows what differs, however much is the same before it", () => {
  const text = "x".repeat(400);
  const entries = [
    { path: [7], before: { text, price: 1 }, after: { text, price: 100, sale: true } },
    { path: ["a"], before: `${text}1`, after: `${text}2` },
  ];
  assert.deepEqual(linesOf({ added: 0, changed: 2, removed: 0, entries }).slice(1), [
    "~ [7]: .price 1 -> 100, .sale (none) -> true",
    '~ .a: …"xxxxxxxxxx1" -> …"xxxxxxxxxx2"',
  ]);
});

test("a polling reader is behind while it refuses, though newer versions have come", async (scope) => {
  const { bg, clock } = openFake(scope);
  const select = (n) => n > 1 ? assert.fail("too large") : n;
  await bg.publish("k", 1);
  bg.read("k", { push: false, every: "1m", select });
  await clock.advance("1s");
  await bg.publish("k", 2);
  await clock.advance("1m");
  await bg.publish("k", 3);
  assert.deepEqual((await bg.status())[0].readersBehind, 1);
});

test("a refusal shows in the reader's metric, and fails status --check", async (scope) => {
  const { url } = await startRedis(scope);
  const { bg, service } = open(scope, { redis: url });
  const check = () =>
    finish(scope, [
      ...RUN[SAME],
      `${root}/lib/cli/main.ts`,
      "status",
      "k",
      "--check",
      "--redis",
      url,
    ]);
  await bg.publish("k", 1);
  await bg.read(defineDataset("k", { schema: z.number() })).ready();
  assert.equal((await check()).code, 0);
  await open(scope, { redis: url }).bg.publish("k", "text");
  await until(async () => (await bg.status())[0].readersBehind === 1);
  const { code, stdout } = await check();
  assert.deepEqual([code, /number/.test(stdout)], [1, true]);
  const metrics = await (await prometheus(service)(new Request("http://app/"))).text();
  assert.match(metrics, /^lastgood_dataset_refused\{.*\} 1$/m);
});

test("a reader that has stopped hearing is behind once it is overdue", async (scope) => {
  for (const [push, expected] of [[true, [0, 1, 1]], [false, [0, 0, 1]]]) {
    const { bg, clock, service } = openFake(scope);
    const { version } = await bg.publish("k", 1);
    const note = { reader: "deaf", version, push, dueAt: clock.now() + 3_600_000 };
    const report = () =>
      internalsOf(service).backend.datasets.reportReader("k", { now: { ...note, note } });
    await bg.publish("k", 2);
    const behind = [];
    for (const wait of ["5s", "10s", "61m"]) {
      await clock.advance(wait);
      await report();
      behind.push((await bg.status())[0].readersBehind);
    }
    assert.deepEqual(behind, expected);
  }
});

releaseTest("a reader of release 0.1.0 is counted, and is never behind", async (scope) => {
  const { url } = await startRedis(scope);
  const { bg } = open(scope, { redis: url });
  await bg.publish("k", 1);
  const old = await startReleased(scope, "0.1.0", SAME, { redis: url });
  await old.run(async (c) => {
    c.mirror = await c.bg.read("k", { select: (n) => n.toFixed() }).ready();
  });
  await until(async () => (await bg.status())[0].readers === 1);
  await bg.publish("k", "text");
  await until(() => old.run(({ mirror }) => !!mirror.status().error));
  const [{ readers, readersBehind }] = await bg.status();
  assert.deepEqual([readers, readersBehind], [1, 0]);
});
