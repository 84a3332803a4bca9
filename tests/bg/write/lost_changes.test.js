// Redis goes back to a dump, or is wiped, under data that only `bg.publish` has ever given.
import assert from "node:assert/strict";
import { health } from "../../../lib/http/mod.ts";
import { internalsOf } from "../../../lib/service/internals.ts";
import { changes, defineDataset } from "../../../mod.ts";
import { startProxy } from "../../support/proxy.js";
import { startRedis } from "../../support/redis.js";
import { OTHER } from "../../support/process.js";
import { RELEASES, releaseTest, startReleased } from "../../support/release.js";
import { ON_REQUEST, open } from "../../support/services.js";
import { PRODUCTS, products, sorted } from "../../support/tables.js";
import { test, until } from "../../support/test.js";

const KINDS = {
  "a table": {
    dataset: PRODUCTS,
    first: [{ id: 0 }],
    add: (id) => changes({ put: [{ id }] }),
    idsOf: (table) => sorted(table.keys()),
  },
  "a function": {
    dataset: defineDataset("ids"),
    first: [0],
    add: (id) => (ids) => [...ids, id],
    idsOf: sorted,
  },
};

const healthOf = async (service) =>
  (await (await health(service)(new Request("http://localhost/"))).json()).status;

for (const [kind, { dataset, first, add, idsOf }] of Object.entries(KINDS)) {
  /** Rows 1 to 5 are acknowledged after the dump, and Redis is down. Their publisher is slow to come back. */
  const setUp = async (scope, beforehand) => {
    const redis = await startRedis(scope);
    const proxy = await startProxy(scope, redis.port);
    const [publisher, reader] = [proxy, redis].map(({ url }) => open(scope, { redis: url }));
    await publisher.bg.publish(dataset, first);
    await redis.call("SAVE");
    await beforehand?.(open(scope, { redis: proxy.url }));
    for (let id = 1; id <= 5; id++) await publisher.bg.publish(dataset, add(id));
    const mirror = await reader.bg.read(dataset).ready();
    proxy.delayMs = 50;
    return { redis, publisher, reader, mirror };
  };

  const holdsAll = async ({ mirror, reader }) => {
    await until(() => idsOf(mirror.get()).includes(6));
    assert.deepEqual(idsOf(mirror.get()), [0, 1, 2, 3, 4, 5, 6]);
    await until(async () => await healthOf(reader.service) === "ok");
  };

  test(`${kind}: a publisher puts back its own changes before it makes the next`, async (scope) => {
    const fleet = await setUp(scope);
    await fleet.redis.stop();
    const publishing = fleet.publisher.bg.publish(dataset, add(6));
    await fleet.redis.start();
    await publishing;
    await holdsAll(fleet);
  });

  test(`${kind}: a change from a new process waits for a publisher that remembers more`, async (scope) => {
    const fleet = await setUp(scope);
    await fleet.redis.restart();
    await open(scope, { redis: fleet.redis.url }).bg.publish(dataset, add(6));
    await holdsAll(fleet);
  });

  test(`${kind}: a change from a running process waits for a writer that remembers more`, async (scope) => {
    const fleet = await setUp(scope, ({ bg }) => {
      bg.write(dataset, ({ previous }) => previous, { ...ON_REQUEST, immediate: false });
      return bg.refresh(dataset);
    });
    await fleet.publisher.close();
    await fleet.redis.stop();
    const publishing = fleet.reader.bg.publish(dataset, add(6));
    await fleet.redis.start();
    await publishing;
    await holdsAll(fleet);
  });

  for (const isPinned of [false, true]) {
    const which = isPinned ? "pinned one" : "one";
    test(`${kind}: a publisher that never got a lost version changes the ${which} in the dump`, async (scope) => {
      const redis = await startRedis(scope);
      const [{ bg, service }, other] = [0, 1].map(() => open(scope, { redis: redis.url }));
      const saved = await other.bg.publish(dataset, first);
      if (isPinned) await other.bg.pin(dataset, saved.version);
      await redis.call("SAVE");
      const lost = await other.bg.publish(dataset, add(1));
      await other.close();
      const { datasets } = internalsOf(service).backend;
      const fetch = datasets.fetch.bind(datasets);
      datasets.fetch = async (id, version) => {
        if (version === lost.version) {
          datasets.fetch = fetch;
          await redis.restart();
        }
        return await fetch(id, version);
      };
      await bg.publish(dataset, add(2));
      if (isPinned) await bg.unpin(dataset);
      assert.deepEqual(idsOf(await bg.get(dataset)), [0, 2]);
    });
  }

  test(`${kind}: if nobody remembers them, mirrors report the loss`, async (scope) => {
    const { redis, publisher, reader, mirror } = await setUp(scope);
    await publisher.close();
    await redis.restart();
    await until(() => mirror.status().error?.code === "DATA_LOST");
    assert.equal(idsOf(mirror.get()).length, 6);
    await reader.bg.publish(dataset, add(6));
    assert.deepEqual(idsOf(mirror.get()), [0, 6]);
    assert.match(mirror.status().error.message, /lost the changes after version/);
    assert.equal(
      reader.events("mirror:error").filter(({ error }) => error.code === "DATA_LOST").length,
      2,
    );
    await reader.bg.publish(dataset, add(1));
    assert.equal(mirror.status().error, undefined);
  });
}

const { first, add, idsOf } = KINDS["a table"];

test("after a wipe, a publisher that holds a table puts it back, with or without a next change", async (scope) => {
  const redis = await startRedis(scope);
  const [{ bg }, other] = [0, 1].map(() => open(scope, { redis: redis.url }));
  await bg.publish(PRODUCTS, first);
  await redis.call("FLUSHALL");
  await bg.publish(PRODUCTS, add(1));
  await redis.call("FLUSHALL");
  await until(async () => (await other.bg.status())[0].rows === 2);
  assert.deepEqual(idsOf((await other.bg.read(PRODUCTS).ready()).get()), [0, 1]);
});

test("after a wipe, a publisher waits for another that remembers a later change", async (scope) => {
  const redis = await startRedis(scope);
  const [one, two] = [0, 1].map(() => open(scope, { redis: redis.url }).bg);
  await one.publish(PRODUCTS, first);
  await two.publish(PRODUCTS, add(1));
  await redis.call("FLUSHALL");
  await one.publish(PRODUCTS, add(2));
  assert.deepEqual(idsOf(await one.get(PRODUCTS)), [0, 1, 2]);
});

test("a publisher does not put back a table that was removed, or its pin", async (scope) => {
  const redis = await startRedis(scope);
  const [{ bg }, other] = [0, 1].map(() => open(scope, { redis: redis.url }));
  await bg.publish(PRODUCTS, first);
  await other.bg.remove(PRODUCTS);
  await assert.rejects(bg.publish(PRODUCTS, add(1)), { code: "NOT_FOUND" });

  await bg.pin(PRODUCTS, (await bg.publish(PRODUCTS, first)).version);
  await bg.publish(PRODUCTS, add(1));
  await other.bg.remove(PRODUCTS);
  await other.bg.publish(PRODUCTS, [{ id: 7 }]);
  await bg.publish(PRODUCTS, add(8));
  assert.deepEqual(idsOf(await bg.get(PRODUCTS)), [7, 8]);
});

test("with no publisher left, a wipe makes health degraded until the mirror's table is published", async (scope) => {
  const redis = await startRedis(scope);
  const [publisher, { bg, service }] = [0, 1].map(() => open(scope, { redis: redis.url }));
  await publisher.bg.publish(PRODUCTS, first);
  await publisher.close();
  const mirror = await bg.read(PRODUCTS, { every: 100 }).ready();
  await redis.call("FLUSHALL");
  await until(async () => await healthOf(service) === "degraded");
  await bg.publish(PRODUCTS, mirror.get());
  await bg.publish(PRODUCTS, add(1));
  assert.deepEqual([idsOf(mirror.get()), await healthOf(service)], [[0, 1], "ok"]);
});

test("an idle publisher puts back neither a lifted pin nor a removed table after a wipe", async (scope) => {
  const redis = await startRedis(scope);
  const [idle, { bg }] = [0, 1].map(() => open(scope, { redis: redis.url }));
  await idle.bg.pin(PRODUCTS, (await idle.bg.publish(PRODUCTS, first)).version);
  await idle.bg.publish(PRODUCTS, add(1));
  await until(async () => (await redis.call("PUBSUB", "CHANNELS")).length > 0);
  await bg.unpin(PRODUCTS);
  await redis.call("FLUSHALL");
  assert.deepEqual(idsOf((await bg.read(PRODUCTS).ready()).get()), [0, 1]);

  await until(() => redis.call("EXISTS", "lastgood:default:publishers:{products}"));
  await bg.remove(PRODUCTS);
  await until(async () => (await redis.call("KEYS", "*publishers*")).length === 0);
  await redis.call("FLUSHALL");
  await assert.rejects(idle.bg.publish(PRODUCTS, add(2)), { code: "NOT_FOUND" });
});

test("a change waits while another process is still uploading what a wipe took", async (scope) => {
  const redis = await startRedis(scope);
  const proxy = await startProxy(scope, redis.port);
  const [holder, { bg }] = [proxy, redis].map(({ url }) => open(scope, { redis: url }));
  await holder.bg.publish(PRODUCTS, products(30_000));
  proxy.bytesPerMs = 200;
  await redis.call("FLUSHALL");
  await until(async () => (await bg.status())[0].rows);
  await bg.publish(PRODUCTS, add(-1));
  assert.equal((await bg.status())[0].rows, 30_001);
});

test("a mirror that looks only now and then still reports lost changes", async (scope) => {
  const redis = await startRedis(scope);
  const [publisher, { bg }] = [0, 1].map(() => open(scope, { redis: redis.url }));
  await publisher.bg.publish(PRODUCTS, first);
  await redis.call("SAVE");
  await publisher.bg.publish(PRODUCTS, add(1));
  await publisher.close();
  const mirror = await bg.read(PRODUCTS, { push: false, every: "1h" }).ready();
  await redis.restart();
  for (let id = 2; id < 20; id++) await bg.publish(PRODUCTS, add(id));
  await mirror.refresh();
  assert.equal(mirror.status().error.code, "DATA_LOST");
});

releaseTest(
  "a publisher restores its changes over a dump of 0.2.0, but not over a table that 0.2.0 made anew",
  async (scope) => {
    const redis = await startRedis(scope);
    const proxy = await startProxy(scope, redis.port);
    const old = await startReleased(scope, RELEASES.at(-1), OTHER, { redis: redis.url });
    const create = ({ bg, lastgood }, id) =>
      bg.publish(lastgood.defineTable("products", { key: "id" }), [{ id }]);
    await old.run(create, 0);
    await redis.call("SAVE");
    const [remembering, { bg }] = [proxy, redis].map(({ url }) => open(scope, { redis: url }));
    await remembering.bg.publish(PRODUCTS, add(1));
    proxy.delayMs = 50;
    await redis.restart();
    await bg.publish(PRODUCTS, add(2));
    assert.deepEqual(idsOf(await bg.get(PRODUCTS)), [0, 1, 2]);

    await bg.pin(PRODUCTS, (await bg.status())[0].version);
    await old.run(({ bg }) => bg.remove("products"));
    await old.run(create, 7);
    await remembering.bg.publish(PRODUCTS, add(8));
    assert.deepEqual(idsOf(await bg.get(PRODUCTS)), [7, 8]);
  },
);
