import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { readdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { changes, defineTable } from "../../../mod.ts";
import { idOf } from "../../../lib/bg/dataset.ts";
import { parseRecord } from "../../../lib/bg/record/record.ts";
import { Collector } from "../../../lib/bg/write/content/table/collector.ts";
import { internalsOf } from "../../../lib/service/internals.ts";
import { memoryStore } from "../../../lib/stores/mod.ts";
import { startAgent } from "../../support/agent.js";
import { heals, LEASE_MS } from "../../support/fleet.js";
import { OTHER } from "../../support/process.js";
import { startProxy } from "../../support/proxy.js";
import { startRedis } from "../../support/redis.js";
import { ON_REQUEST, open, origin } from "../../support/services.js";
import { product, PRODUCTS, products, segmentsIn } from "../../support/tables.js";
import { gate, test, until } from "../../support/test.js";

const ROWS = products(20_000);
const change = (id) => changes({ put: [product(id, { price: Math.random() })] });
const sizeIn = async (scope, options) =>
  (await open(scope, options).bg.read(PRODUCTS).ready()).get().size;

async function setUp(scope, options) {
  const redis = await startRedis(scope);
  const load = origin(() => ROWS);
  const worker = open(scope, { redis: redis.url, lease: LEASE_MS, ...options });
  const writer = worker.bg.write(PRODUCTS, load, { ...ON_REQUEST, immediate: false });
  await writer.refresh();
  return { ...worker, redis, load, writer };
}

test("a running reader and a standby download only what changed, through compactions too", async (scope) => {
  const { redis, bg, writer } = await setUp(scope);
  const [near, standby] = await Promise.all([
    startProxy(scope, redis.port),
    startProxy(scope, redis.port),
  ]);
  const mirror = await open(scope, { redis: near.url }).bg.read(PRODUCTS).ready();
  const second = open(scope, { redis: standby.url }).bg.write(PRODUCTS, () => change(1), {
    ...ON_REQUEST,
    immediate: false,
  });
  await second.refresh();
  const whole = near.bytes.down;
  const [base] = await segmentsIn(redis);

  for (let round = 0; round < 70; round++) {
    const before = near.bytes.down;
    const put = ROWS.slice(200 * round, 200 * round + 200).map((row) => ({ ...row, price: 6 }));
    const { version } = await bg.publish(PRODUCTS, changes({ put }));
    await until(() => mirror.status().version === version);
    assert.ok(
      near.bytes.down - before < whole / 10,
      `${near.bytes.down - before} of ${whole} bytes`,
    );
  }
  await until(async () => !(await segmentsIn(redis)).includes(base));
  await writer.close();
  const before = standby.bytes.down;
  await second.refresh();
  assert.ok(standby.bytes.down - before < whole / 10);
  assert.ok((await segmentsIn(redis)).length < 40);
});

test("after a wipe, a writer puts back the latest and the pinned table without its loader", async (scope) => {
  const { redis, bg, load } = await setUp(scope);
  const [{ version }] = await bg.status();
  await bg.pin(PRODUCTS, version);
  await bg.publish(PRODUCTS, products(5));
  await redis.call("FLUSHALL");
  assert.equal(await sizeIn(scope, { redis: redis.url }), ROWS.length);
  await bg.unpin(PRODUCTS);
  assert.equal(await sizeIn(scope, { redis: redis.url }), 5);
  assert.equal(load.calls.length, 1);
});

test("a lost or garbled part is reported, and it alone is put back", async (scope) => {
  const { redis } = await setUp(scope);
  const key = `lastgood:default:segment:{products}:${(await segmentsIn(redis))[0]}`;
  for (const damage of [["HDEL", key, 2], ["HSET", key, 3, "junk"]]) {
    await redis.call("CONFIG", "RESETSTAT");
    await redis.call(...damage);
    assert.equal(await sizeIn(scope, { redis: redis.url }), ROWS.length);
    assert.equal(await redis.info("cmdstat_sadd:calls"), 1);
  }
});

test("a damaged part that no writer remembers is loaded again", async (scope) => {
  const { redis, close } = await setUp(scope);
  await close();
  await redis.call(
    "HSET",
    `lastgood:default:segment:{products}:${(await segmentsIn(redis))[0]}`,
    1,
    "junk",
  );
  const { bg } = open(scope, { redis: redis.url, lease: LEASE_MS });
  const mirror = bg.read(PRODUCTS);
  await assert.rejects(mirror.refresh(), { code: "DAMAGED" });
  bg.write(PRODUCTS, ({ checkpoint }) => checkpoint ? change(1) : products(3), { every: "1d" });
  await heals(() => mirror.get().size === 3);
});

test("a change is not published on top of parts that Redis has lost", async (scope) => {
  const redis = await startRedis(scope);
  const { bg } = open(scope, { redis: redis.url });
  await bg.publish(PRODUCTS, ROWS);
  await redis.call("DEL", `lastgood:default:segment:{products}:${(await segmentsIn(redis))[0]}`);
  await bg.publish(PRODUCTS, change(1));
  assert.equal(
    (await open(scope, { redis: redis.url }).bg.read(PRODUCTS).ready({ timeout: "5s" })).get().size,
    ROWS.length,
  );
});

test("a reader whose deltas do not lead to the digest says so, and loads the base", async (scope) => {
  const redis = await startRedis(scope);
  const first = open(scope, { redis: redis.url });
  await first.bg.publish(PRODUCTS, ROWS);
  await redis.call("SAVE");
  await first.bg.publish(PRODUCTS, changes({ remove: [1] }));
  await first.close();
  const reader = open(scope, { redis: redis.url });
  const mirror = await reader.bg.read(PRODUCTS).ready();
  // The next delta starts from the dump's version, which the reader is already past.
  await redis.restart();
  await open(scope, { redis: redis.url }).bg.publish(PRODUCTS, changes({ remove: [2] }));
  await until(() => !mirror.get().has(2));
  assert.ok(mirror.get().has(1));
  assert.ok(reader.events("mirror:error").some(({ error }) => /digest/.test(error.message)));
});

test("failed loads, and a worker that is killed as it uploads, leave no parts behind", async (scope) => {
  const { redis, load, writer, bg } = await setUp(scope);
  const before = await segmentsIn(redis);
  load.answer(() => [...ROWS.map((row) => ({ ...row, price: 1 })), {}]);
  await assert.rejects(writer.refresh(), /the key "id" of row number/);
  assert.deepEqual(await segmentsIn(redis), before);

  const proxy = await startProxy(scope, redis.port);
  const doomed = await startAgent(scope, OTHER, { redis: proxy.url, lease: LEASE_MS });
  proxy.drop = (_, __, direction) => direction === "up" && proxy.bytes.up > 150_000;
  doomed.run(({ bg, lastgood }) =>
    bg.publish(
      lastgood.defineTable("products", { key: "id" }),
      Array.from({ length: 40_000 }, (_, id) => ({ id, n: Math.random() })),
    )
  ).catch(() => {});
  await until(async () => (await segmentsIn(redis)).length > 1);
  await doomed.kill();
  assert.equal(await sizeIn(scope, { redis: redis.url }), ROWS.length);
  load.answer(() => ROWS);
  await writer.refresh();
  await until(async () => String(await segmentsIn(redis)) === String(before));

  await writer.close();
  await bg.remove(PRODUCTS);
  assert.deepEqual(await redis.call("KEYS", "*segment*"), []);
});

test("a snapshot of a table writes and reads only the parts that are missing", async (scope) => {
  const store = memoryStore();
  const moved = { set: 0, get: 0 };
  const snapshots = {
    ...store,
    set: (key, value) => (moved.set += value.length, store.set(key, value)),
    get: (key) => store.get(key).then((found) => (moved.get += found?.value.length ?? 0, found)),
  };
  const { bg } = await setUp(scope, { snapshots });
  const mirror = await open(scope, { snapshots }).bg.read(PRODUCTS, { every: 100 }).ready();
  const whole = { ...moved };
  await bg.publish(PRODUCTS, changes({ remove: [1] }));
  await until(() => !mirror.get().has(1));
  for (const way of ["set", "get"]) assert.ok(moved[way] - whole[way] < whole[way] / 10, way);

  for (let price = 0; price < 8; price++) {
    await bg.publish(PRODUCTS, ROWS.map((row) => ({ ...row, price })));
  }
  await until(() => mirror.get().get(9).price === 7);
  assert.ok(await store.size() < 4.5 * whole.set);
});

test("a mirror saves its table, starts from it, and mends a part that is lost", async (scope) => {
  const { redis, bg } = await setUp(scope);
  const snapshots = scope.directory();
  const save = async () => {
    const reader = open(scope, { redis: redis.url, snapshots });
    const mirror = await reader.bg.read(PRODUCTS).ready();
    const { version } = await bg.publish(PRODUCTS, change(1));
    await until(() => mirror.status().version === version);
    await reader.close();
  };
  await save();
  assert.equal(await sizeIn(scope, { snapshots }), ROWS.length);
  const part = readdirSync(snapshots).map((name) => join(snapshots, name))
    .find((file) =>
      /snapshot-part.*\.3LG/s.test(Buffer.from(readFileSync(file)).toString("latin1", 0, 200))
    );
  rmSync(part);
  await assert.rejects(
    open(scope, { snapshots }).bg.read(PRODUCTS).ready({ timeout: 500 }),
    /part .* is missing/,
  );
  await save();
  assert.equal(await sizeIn(scope, { snapshots }), ROWS.length);
});

test("finding that a saved part is lost does not drop a version that waits to be saved", async (scope) => {
  const { redis, bg } = await setUp(scope);
  const [store, mayMiss, maySave] = [memoryStore(), gate(), gate()];
  const first = open(scope, { redis: redis.url, snapshots: store });
  await first.bg.read(PRODUCTS).ready();
  await first.close();

  let lost, isSaving;
  const snapshots = {
    async get(key) {
      if (lost || !/snapshot-part.*\.3$/.test(key)) return await store.get(key);
      await store.delete(lost = key);
      await mayMiss.promise;
    },
    set: (...args) => (isSaving = true, maySave.promise.then(() => store.set(...args))),
    delete: (key) => store.delete(key),
  };
  // The mirror begins with its snapshot, and goes live while that read hangs.
  const proxy = await startProxy(scope, redis.port);
  proxy.refuse = true;
  const reader = open(scope, { redis: proxy.url, snapshots });
  const mirror = reader.bg.read(PRODUCTS);
  await until(() => lost);
  proxy.heal();
  const publish = async () => {
    const { version } = await bg.publish(PRODUCTS, change(1));
    await until(() => mirror.status().version === version);
    return version;
  };
  await publish();
  await until(() => isSaving);
  const version = await publish();
  mayMiss.resolve();
  await until(() => reader.events("snapshot:error").length > 0);
  maySave.resolve();
  await reader.close();
  const saved = await open(scope, { snapshots: store }).bg.read(PRODUCTS).ready();
  assert.equal(saved.status().version, version);
});

test("embedded, a table and its checkpoint outlast a restart, until they are removed", async (scope) => {
  const snapshots = scope.directory();
  for (const size of [3, 4, 5]) {
    const { bg, close } = open(scope, { snapshots });
    const mirror = bg.load(PRODUCTS, ({ checkpoint, setCheckpoint }) => {
      setCheckpoint(size);
      return checkpoint ? changes({ put: [product(checkpoint)] }) : products(size);
    }, { ...ON_REQUEST, immediate: false });
    await mirror.refresh();
    assert.equal(mirror.get().size, size);
    await mirror.close();
    if (size === 5) await bg.remove(PRODUCTS);
    await close();
  }
  assert.deepEqual(readdirSync(snapshots), []);
});

test("a publish that loses its lease does not try again with a used-up iterator", async (scope) => {
  const redis = await startRedis(scope);
  const { bg } = open(scope, { redis: redis.url });
  await bg.publish(PRODUCTS, products(10));
  async function* rows() {
    yield* products(20);
    await redis.call("FLUSHALL");
  }
  await assert.rejects(bg.publish(PRODUCTS, rows()), { code: "LEASE_LOST", message: /iterator/ });
});

test("publishing the same rows again puts back lost parts", async (scope) => {
  const redis = await startRedis(scope);
  const { bg } = open(scope, { redis: redis.url });
  await bg.publish(PRODUCTS, ROWS);
  await redis.call("DEL", ...await segmentsIn(redis));
  assert.equal((await bg.publish(PRODUCTS, ROWS)).changed, false);
  assert.equal((await segmentsIn(redis)).length, 1);
  assert.equal(await sizeIn(scope, { redis: redis.url }), ROWS.length);
});

test("after `key` has changed, only all the rows are accepted", async (scope) => {
  const { bg } = open(scope, { redis: (await startRedis(scope)).url });
  const rows = [{ id: 1, sku: "a" }, { id: 2, sku: "b" }];
  await bg.publish(defineTable("items", { key: "id" }), rows);
  const bySku = defineTable("items", { key: "sku" });
  await assert.rejects(bg.publish(bySku, changes({ put: [rows[0]] })), /Publish a whole value/);
  await bg.publish(bySku, rows);
  assert.deepEqual([...(await bg.read(bySku).ready()).get().keys()].sort(), ["a", "b"]);
});

test("a snapshot whose base has expired is made whole by the next process that saves it", async (scope) => {
  const redis = await startRedis(scope);
  const store = memoryStore();
  const keys = [];
  const snapshots = {
    get: (key) => store.get(key),
    set: (key, ...rest) => (keys.push(key), store.set(key, ...rest)),
    delete: (key) => store.delete(key),
  };
  const { bg } = open(scope, { redis: redis.url, snapshots });
  await bg.publish(PRODUCTS, ROWS);
  for (const key of keys.filter((key) => /\.\d+$/.test(key))) await store.delete(key);
  await open(scope, { redis: redis.url, snapshots }).bg.publish(PRODUCTS, change(1));
  const mirror = await open(scope, { snapshots }).bg.read(PRODUCTS).ready({ timeout: "5s" });
  assert.equal(mirror.get().size, ROWS.length);
});

test("segments that a write has uploaded and not yet committed are not collected", async (scope) => {
  const { service, bg } = open(scope, { redis: (await startRedis(scope)).url });
  await bg.publish(PRODUCTS, ROWS);
  const { backend, clock } = internalsOf(service);
  const id = idOf(PRODUCTS);
  const { parts } = backend.datasets;
  const collected = gate();
  const put = parts.put.bind(parts);
  parts.put = async (...args) => {
    parts.put = put;
    await put(...args);
    const record = parseRecord(await backend.datasets.read(id));
    // As another writer does it at its next check, on a Redis that is short of memory.
    const collector = new Collector({ backend, clock, id });
    await collector.collect(record, []);
    await collector.makeRoom();
    collected.resolve([args[1], await parts.list(id)]);
  };
  await bg.publish(PRODUCTS, products(30_000));
  const [uploaded, kept] = await collected.promise;
  assert.ok(kept.includes(uploaded), `${uploaded} is not among ${kept}`);
});
