import assert from "node:assert/strict";
import { readdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileStore, memoryStore } from "../../lib/stores/mod.ts";
import { startAgent } from "../support/agent.js";
import { OTHER } from "../support/process.js";
import { startRedis } from "../support/redis.js";
import { contract, open, openFake } from "../support/services.js";
import { counted, countIn, keepChanging, PRODUCTS, products, repriced } from "../support/tables.js";
import { test, until } from "../support/test.js";

const ROWS = products(5000);

/** The same store, with `before` awaited ahead of every call. */
function around(store, before) {
  const wrap = (
    name,
  ) => [name, async (...args) => (await before(name, ...args), store[name](...args))];
  return Object.fromEntries(["get", "set", "delete"].map(wrap));
}

async function savedCount(scope, snapshots) {
  const { bg, close } = open(scope, { snapshots });
  return await bg.read(PRODUCTS).ready({ timeout: "1s" }).then(countIn).finally(close);
}

async function setUp(scope) {
  const redis = await startRedis(scope);
  const { bg } = open(scope, { redis: redis.url });
  await bg.publish(PRODUCTS, ROWS);
  return { redis, bg };
}

const filesIn = (directory) => readdirSync(directory).filter((name) => name.endsWith(".lg"));

test("a snapshot on a store that takes 40 ms keeps up with 50 changes a second", async (scope) => {
  const { redis, bg } = await setUp(scope);
  const store = memoryStore();
  const stream = keepChanging(scope, bg, 50);
  const reader = open(scope, { redis: redis.url, snapshots: around(store, () => sleep(40)) });
  await reader.bg.read(PRODUCTS).ready();
  for (let i = 0; i < 3; i++) {
    const target = stream.count + 60;
    await until(async () => await savedCount(scope, store) >= target);
  }
  assert.deepEqual(reader.events("snapshot:error"), []);
});

test("the files of a snapshot level off, with two processes saving to one folder", async (scope) => {
  const { redis, bg } = await setUp(scope);
  const snapshots = scope.directory();
  const readers = [0, 1].map(() => open(scope, { redis: redis.url, snapshots }));
  const mirrors = await Promise.all(readers.map((each) => each.bg.read(PRODUCTS).ready()));
  const stream = keepChanging(scope, bg, 400);
  await until(() => stream.count >= 2000, 90_000);
  await stream.stop();
  await until(() => mirrors.every((mirror) => countIn(mirror) === stream.count));
  for (const reader of readers) await reader.close();
  assert.ok(filesIn(snapshots).length < 200, `${filesIn(snapshots).length} files`);
  assert.equal(await savedCount(scope, snapshots), stream.count);
});

test("saves that fail halfway, as on a full disk, leave nothing behind for good", async (scope) => {
  const { redis, bg } = await setUp(scope);
  const directory = scope.directory();
  let room = Infinity;
  const snapshots = around(fileStore(directory), (call, key) => {
    if (call === "set" && key.includes("snapshot-part") && --room < 0) throw new Error("ENOSPC");
  });
  const reader = open(scope, { redis: redis.url, snapshots });
  const mirror = await reader.bg.read(PRODUCTS).ready();
  for (let round = 1; round <= 20; round++) {
    room = 1;
    await bg.publish(PRODUCTS, repriced(ROWS, 0, ROWS.length));
    await until(() => reader.events("snapshot:error").length >= round);
  }
  assert.ok(filesIn(directory).length < 12, `${filesIn(directory).length} files`);
  room = Infinity;
  await bg.publish(PRODUCTS, counted(1));
  await until(() => countIn(mirror) === 1);
  await reader.close();
  assert.equal(await savedCount(scope, directory), 1);
});

test("processes that are killed as they save leave nothing behind for good", async (scope) => {
  const { redis, bg } = await setUp(scope);
  const directory = scope.directory();
  for (let round = 0; round < 10; round++) {
    await bg.publish(PRODUCTS, repriced(ROWS, 0, ROWS.length));
    const doomed = await startAgent(scope, OTHER);
    await doomed.run(
      async (c, redis, directory) => {
        const store = (await c.import("../../lib/stores/mod.ts")).fileStore(directory);
        const set = (key, value) =>
          key.includes(":snapshot:")
            ? new Promise(() => c.emit("committing"))
            : store.set(key, value);
        c.open({ redis, snapshots: { ...store, set } });
        c.bg.read(c.lastgood.defineTable("products", { key: "id" }));
      },
      redis.url,
      directory,
    );
    await doomed.saw("committing");
    await doomed.kill();
  }
  const reader = open(scope, { redis: redis.url, snapshots: directory });
  await reader.bg.read(PRODUCTS).ready();
  await reader.bg.publish(PRODUCTS, counted(1));
  assert.ok(filesIn(directory).length < 20, `${filesIn(directory).length} files`);
  await reader.bg.remove(PRODUCTS);
  assert.deepEqual(filesIn(directory), []);
});

for (
  const [dataset, value, sizeOf] of [["k", [1, 2], ({ length }) => length], [
    PRODUCTS,
    products(2),
    ({ size }) => size,
  ]]
) {
  const kind = dataset === "k" ? "a value" : "a table";

  test(`a cleaner deletes any file of ${kind}, and it is back within two minutes`, async (scope) => {
    const snapshots = scope.directory();
    const { bg, clock } = openFake(scope, { snapshots });
    await bg.publish(dataset, value);
    const names = filesIn(snapshots).filter((name) =>
      !readFileSync(join(snapshots, name)).includes("journal")
    );
    for (const lost of [...names.map((name) => [name]), names]) {
      for (const name of lost) rmSync(join(snapshots, name));
      await clock.advance("1m");
      await until(() => names.every((name) => filesIn(snapshots).includes(name)), 5000);
      await bg.publish(dataset, value);
    }
    assert.equal(sizeOf((await open(scope, { snapshots }).bg.read(dataset).ready()).get()), 2);
  });

  test(`another store loses ${kind}, and it is back within an hour`, async (scope) => {
    const snapshots = memoryStore();
    const { bg, clock } = openFake(scope, { snapshots });
    await bg.publish(dataset, value);
    await snapshots.clear("");
    await clock.advance("1h");
    assert.equal(
      sizeOf((await open(scope, { snapshots }).bg.read(dataset).ready({ timeout: "3s" })).get()),
      2,
    );
  });

  test(`${kind} in Redis wins over a later, pinned snapshot from another fleet`, async (scope) => {
    const [production, staging] = await Promise.all([startRedis(scope), startRedis(scope)]);
    const snapshots = scope.directory();
    await open(scope, { redis: production.url }).bg.publish(dataset, value);
    const first = open(scope, { redis: staging.url, snapshots });
    const { version } = await first.bg.publish(dataset, value.slice(1));
    await first.bg.pin(dataset, version);
    await first.close();

    // The snapshot is served first, while Redis does not answer.
    production.freeze();
    const second = open(scope, { redis: production.url, snapshots });
    const mirror = await second.bg.read(dataset).ready();
    assert.equal(sizeOf(mirror.get()), 1);
    production.thaw();
    await until(() => sizeOf(mirror.get()) === 2);
    await mirror.refresh();
    const { source, pinned, error } = mirror.status();
    assert.deepEqual([sizeOf(mirror.get()), source, pinned, error], [2, "live", false, undefined]);
    await second.close();
    assert.equal(sizeOf((await open(scope, { snapshots }).bg.read(dataset).ready()).get()), 2);
  });
}

test("a later snapshot of the same fleet outranks a restored dump", async (scope) => {
  const redis = await startRedis(scope);
  const snapshots = scope.directory();
  const first = open(scope, { redis: redis.url, snapshots });
  await first.bg.publish("k", "dumped");
  await redis.call("SAVE");
  await first.bg.publish("k", "later");
  await first.close();
  await redis.restart();
  const mirror = open(scope, { redis: redis.url, snapshots }).bg.read("k");
  await until(() => mirror.get() === "later");
  await mirror.refresh();
  assert.equal(mirror.get(), "later");
});

contract("removing a dataset removes its snapshot", async (open, scope) => {
  const snapshots = scope.directory();
  const { bg } = open({ snapshots });
  await bg.publish(PRODUCTS, ROWS);
  await bg.publish(PRODUCTS, counted(1));
  await bg.remove(PRODUCTS);
  assert.deepEqual(readdirSync(snapshots), []);
});

test("a pin in a snapshot holds after its own Redis was wiped and filled anew", async (scope) => {
  const redis = await startRedis(scope);
  const snapshots = scope.directory();
  const first = open(scope, { redis: redis.url, snapshots });
  await first.bg.pin("k", (await first.bg.publish("k", "good")).version);
  await first.bg.publish("k", "bad");
  await first.close();
  await redis.call("FLUSHALL");
  await open(scope, { redis: redis.url }).bg.publish("k", "bad");
  const mirror = open(scope, { redis: redis.url, snapshots }).bg.read("k");
  await until(() => mirror.get() === "good");
  await mirror.refresh();
  assert.equal(mirror.get(), "good");
});
