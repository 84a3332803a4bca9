// A wipe can give a dataset a new origin. A snapshot from before it is still of the same fleet.
import assert from "node:assert/strict";
import { fileStore } from "../../lib/stores/mod.ts";
import { startProxy } from "../support/proxy.js";
import { startRedis } from "../support/redis.js";
import { open } from "../support/services.js";
import { test, until } from "../support/test.js";

/** Starts a worker that has published "old", and is then cut off from Redis with that in its memory. */
async function cutOffWorker(scope, redis) {
  const proxy = await startProxy(scope, redis.port);
  const { bg } = open(scope, { redis: proxy.url, lease: "2s" });
  bg.write("k", () => "old", { every: "1h" });
  await bg.read("k").ready();
  proxy.refuse = true;
  proxy.cut();
  return proxy;
}

/** Checks that a reader which starts on its snapshot keeps "new" once the worker has put back "old". */
async function assertKeepsSnapshot(scope, redis, snapshots, worker) {
  const mirror = open(scope, { redis: redis.url, snapshots }).bg.read("k");
  await until(() => mirror.get() === "new");
  worker.heal();
  const stranger = open(scope, { redis: redis.url }).bg.read("k");
  await until(() => stranger.get() === "old");
  await mirror.refresh();
  assert.equal(mirror.get(), "new");
}

test("a snapshot outranks an older value that is put back under an origin from another address", async (scope) => {
  const redis = await startRedis(scope);
  const snapshots = scope.directory();
  const worker = await cutOffWorker(scope, redis);
  const first = open(scope, { redis: redis.url, snapshots });
  await first.bg.publish("k", "new");
  await first.close();

  await redis.call("FLUSHALL");
  // This worker makes the new origin, and its load fails.
  const fresh = open(scope, { redis: redis.url, lease: "2s" });
  fresh.bg.write("k", () => Promise.reject(new Error("down")), { every: "1h" });
  await until(async () => (await fresh.bg.status())[0]?.lastError);
  await assertKeepsSnapshot(scope, redis, snapshots, worker);
});

test("a snapshot from after a wipe outranks an older value that is put back under the first origin", async (scope) => {
  const redis = await startRedis(scope);
  const snapshots = scope.directory();
  const worker = await cutOffWorker(scope, redis);
  const first = open(scope, { redis: redis.url, snapshots });
  const mirror = await first.bg.read("k").ready();

  await redis.call("FLUSHALL");
  const publisher = open(scope, { redis: redis.url });
  await publisher.bg.publish("k", "new");
  await until(() => mirror.get() === "new");
  await Promise.all([first.close(), publisher.close()]);

  await redis.call("FLUSHALL");
  await assertKeepsSnapshot(scope, redis, snapshots, worker);
});

test("a running mirror that has read its snapshot in outages does not go back to a dump from before a wipe", async (scope) => {
  const redis = await startRedis(scope);
  // Each publisher reaches Redis at an address of its own.
  const publishOnce = async (value) => {
    const publisher = open(scope, { redis: (await startProxy(scope, redis.port)).url });
    await publisher.bg.publish("k", value);
    await publisher.close();
  };
  await publishOnce("old");
  await redis.call("SAVE");

  const proxy = await startProxy(scope, redis.port);
  const files = fileStore(scope.directory());
  let reads = 0;
  const snapshots = { ...files, get: (key) => files.get(key).finally(() => reads++) };
  const { bg } = open(scope, { redis: proxy.url, snapshots });
  const mirror = await bg.read("k", { every: "100ms" }).ready();
  const duringOutage = async (work) => {
    proxy.refuse = true;
    proxy.cut();
    await until(() => mirror.status().error);
    const before = reads;
    await until(() => reads > before + 2);
    await work();
    proxy.heal();
    await until(() => mirror.refresh().then(() => true, () => false));
  };

  await duringOutage(async () => {
    await redis.call("FLUSHDB");
    await publishOnce("new");
  });
  await until(() => mirror.get() === "new");
  await duringOutage(() => redis.restart());
  assert.equal(await redis.call("EXISTS", "lastgood:default:dataset:{k}"), 1);
  assert.equal(mirror.get(), "new");
});
