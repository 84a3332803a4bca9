import assert from "node:assert/strict";
import { join } from "node:path";
import { z } from "zod";
import { changes, defineTable, defineTables } from "../../../mod.ts";
import { finish, OTHER, root, RUN, SAME } from "../../support/process.js";
import { startRedis } from "../../support/redis.js";
import { RELEASES, releaseTest, startReleased } from "../../support/release.js";
import { untilReported } from "../../support/rollouts.js";
import { contract, ON_REQUEST, open } from "../../support/services.js";
import { test, until } from "../../support/test.js";

const tables = {
  products: { key: "id" },
  prices: { key: ({ sku }) => sku, schema: z.object({ sku: z.string(), cents: z.number() }) },
};
const shop = defineTables("shop", { tables });
const ALL = {
  products: [{ id: 1 }, { id: "1" }],
  prices: [{ sku: "1", cents: 5 }, { sku: "a:b", cents: 2 }],
};
const plain = (value) =>
  Object.fromEntries(Object.entries(value).map(([name, table]) => [name, [...table.values()]]));

contract("several tables change, compare and go back as one", async (open) => {
  const { bg } = open();
  const { version } = await bg.publish(shop, ALL);
  const mirror = await bg.read(shop, { tables: { prices: { sorted: { cents: "cents" } } } })
    .ready();
  const before = mirror.get();
  assert.deepEqual(plain(before), ALL);
  assert.deepEqual([before.products.get(1), before.prices.range("cents")[0].sku], [
    { id: 1 },
    "a:b",
  ]);
  assert.equal((await bg.publish(shop, ALL)).changed, false);

  await bg.publish(shop, { prices: changes({ put: [{ sku: "c", cents: 1 }], remove: ["1"] }) });
  assert.equal(mirror.get().products.get(1), before.products.get(1));
  assert.deepEqual(mirror.get().prices.diff(before.prices), {
    added: ["c"],
    changed: [],
    removed: ["1"],
  });
  assert.deepEqual((await bg.diff("shop")).entries.map(({ path }) => path), [["prices", "c"], [
    "prices",
    "1",
  ]]);
  assert.deepEqual((await bg.history("shop")).map(({ rows, added }) => [rows, added]), [[4, 1], [
    4,
    4,
  ]]);
  await bg.publish(
    shop,
    ({ products }) => ({ products: changes({ remove: [...products.keys()] }) }),
  );
  assert.equal(mirror.get().products.size, 0);
  await bg.pin(shop, version);
  assert.deepEqual([plain(mirror.get()), plain(await bg.get("shop"))], [ALL, ALL]);
});

contract("a fault in one table publishes none of them", async (open) => {
  const { bg } = open();
  await assert.rejects(bg.publish(shop, { prices: changes({}) }), { code: "NOT_FOUND" });
  await bg.publish(shop, ALL);
  const small = defineTables("shop", {
    tables: { ...tables, products: { key: "id", maxBytes: 40 } },
  });
  const CASES = [
    [shop, { products: [], prices: [{ sku: "x" }] }, /"prices".*"x"/],
    [shop, { products: [{ id: 2 }, { id: 2 }] }, /"products".*twice/],
    [shop, { products: [], price: [] }, /"price".*"prices"/],
    [shop, { products: "rows" }, /"products"/],
    [shop, [], /several tables/],
    [small, { products: changes({ put: [{ id: "x".repeat(50) }] }) }, /maxBytes/],
    [defineTable("shop", { key: "id" }), [], /defineTables/],
  ];
  for (const [dataset, given, message] of CASES) {
    await assert.rejects(bg.publish(dataset, given), message);
  }
  await assert.rejects(
    bg.publish(shop, { products: [] }, { validate: ({ products }) => products.size > 0 }),
    /validate/,
  );
  assert.deepEqual(plain(await bg.get(shop)), ALL);
  assert.throws(() => bg.read(shop, { sorted: {} }), /under tables/);
  assert.throws(() => bg.read(shop, { tables: { price: {} } }), /"price"/);
  for (const tables of [undefined, {}, { "a:b": { key: "id" } }, { a: {} }]) {
    assert.throws(() => defineTables("t", { tables }), TypeError);
  }
});

test("a later deploy adds a table, beside workers and readers that do not know it", async (scope) => {
  const redis = (await startRedis(scope)).url;
  const wider = defineTables("shop", { tables: { ...tables, stock: { key: "id" } } });
  const [old, next] = [0, 1].map(() => open(scope, { redis }));
  const loaderOf =
    (all) => ({ checkpoint, setCheckpoint }) => (setCheckpoint(1), checkpoint ? {} : all);
  await old.bg.write(shop, loaderOf(ALL), ON_REQUEST).refresh();
  const [narrow, wide] = await Promise.all([
    old.bg.read(shop).ready(),
    next.bg.read(wider).ready(),
  ]);
  assert.equal(wide.get().stock.size, 0);
  await assert.rejects(next.bg.publish(wider, { stock: changes({}) }), { code: "NOT_FOUND" });

  await next.bg.write(wider, loaderOf({ ...ALL, stock: [{ id: 1 }] }), ON_REQUEST).refresh();
  await until(() => wide.get().stock.size === 1);
  await old.bg.publish(shop, { ...ALL, products: [] });
  await until(() => wide.get().products.size === 0);
  assert.deepEqual([wide.get().stock.size, Object.keys(narrow.get())], [1, ["products", "prices"]]);
});

test("through compaction, a wipe, a roll-out, snapshots and the command", async (scope) => {
  const redis = await startRedis(scope);
  const snapshots = scope.directory();
  const { bg, service } = open(scope, { redis: redis.url, snapshots });
  await bg.publish(shop, ALL);
  for (let cents = 0; cents < 60; cents++) {
    await bg.publish(shop, {
      products: changes({ put: [{ id: 1, cents }] }),
      prices: changes({ put: [{ sku: "1", cents }] }),
    });
  }
  await redis.call("FLUSHALL");
  const mirror = await open(scope, { redis: redis.url }).bg.read(shop, {
    select: ({ products, prices }) =>
      products.size ? [products.get(1).cents, prices.get("1").cents] : assert.fail("empty"),
  }).ready();
  assert.deepEqual(mirror.get(), [59, 59]);

  await untilReported(async () => (await bg.status())[0], 1);
  await bg.publish(defineTables("shop", { tables, rollout: { bake: 100 } }), {
    products: [],
    prices: [],
  });
  await assert.rejects(bg.awaitRollout(shop), { code: "REJECTED" });
  const run = (...args) =>
    finish(scope, [...RUN[SAME], join(root, "lib/cli/main.ts"), ...args, "--redis", redis.url]);
  assert.equal(JSON.parse((await run("get", "shop")).stdout).prices["1"].cents, 59);
  assert.match((await run("diff", "shop")).stdout, /prices/);
  await service.close();
  assert.equal(
    (await open(scope, { snapshots }).bg.read(shop).ready()).get().prices.get("1").cents,
    59,
  );
});

for (const release of RELEASES) {
  releaseTest(
    `${release} reports several tables as UNSUPPORTED, and leaves them alone`,
    async (scope) => {
      const redis = (await startRedis(scope)).url;
      const { bg } = open(scope, { redis });
      await bg.publish(shop, ALL);
      const old = await startReleased(scope, release, OTHER, { redis });
      const codes = await old.run(async ({ bg, lastgood }) => {
        const dataset = lastgood.defineTable?.("shop", { key: "id" }) ?? "shop";
        const calls = [
          bg.read(dataset).refresh(),
          bg.write(dataset, () => [], { every: "1h" }).refresh(),
        ];
        return (await Promise.allSettled(calls)).map(({ reason }) => reason?.code);
      });
      assert.deepEqual(codes, ["UNSUPPORTED", "UNSUPPORTED"]);
      assert.deepEqual(plain(await bg.get(shop)), ALL);
    },
  );
}

test("a checkpoint of a worker that lacks a table is not used for that table", async (scope) => {
  const redis = (await startRedis(scope)).url;
  const log = [];
  const writerOf = (...names) => {
    const dataset = defineTables("t", {
      tables: Object.fromEntries(names.map((name) => [name, { key: "id" }])),
    });
    return open(scope, { redis }).bg.write(dataset, ({ checkpoint, setCheckpoint }) => {
      setCheckpoint(log.length);
      const rows = checkpoint === undefined ? log : changes({ put: log.slice(checkpoint) });
      return Object.fromEntries(names.map((name) => [name, rows]));
    }, { ...ON_REQUEST, immediate: false });
  };
  const writers = [writerOf("a", "b"), writerOf("a")];
  for (let id = 0; id < 5; id++) {
    log.push({ id });
    await writers[id % 2].refresh();
  }
  const { a, b } = await open(scope, { redis }).bg.get("t");
  assert.deepEqual([a.size, b.size], [5, 5]);
});

test("after another key, every table that has rows must be given, but not one that was dropped", async (scope) => {
  const { bg } = open(scope);
  await bg.publish(shop, { ...ALL, products: [{ id: 1, code: "x" }] });
  const rekeyed = defineTables("shop", { tables: { products: { key: "code" } } });
  await assert.rejects(bg.publish(rekeyed, { products: [{ code: "y" }] }), /also of "prices"/);
  await bg.publish(shop, { prices: [] });
  await bg.publish(rekeyed, { products: [{ code: "y" }] });
  await bg.publish(rekeyed, { products: changes({ remove: ["x".repeat(2000)] }) });
  assert.deepEqual(plain(await bg.get("shop")), { products: [{ code: "y" }] });
});
