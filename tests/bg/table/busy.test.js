// G17: readers of a table that never stops changing.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { startAgent } from "../../support/agent.js";
import { OTHER } from "../../support/process.js";
import { startProxy } from "../../support/proxy.js";
import { startRedis } from "../../support/redis.js";
import { ON_REQUEST, open } from "../../support/services.js";
import {
  counted,
  countIn,
  keepChanging,
  PRODUCTS,
  products,
  repriced,
  segmentsIn,
} from "../../support/tables.js";
import { test, until } from "../../support/test.js";

const ROWS = products(20_000);

async function setUp(scope, link) {
  const redis = await startRedis(scope);
  const { bg } = open(scope, { redis: redis.url });
  await bg.publish(PRODUCTS, ROWS);
  const proxy = Object.assign(await startProxy(scope, redis.port), link);
  return { redis, bg, proxy, far: open(scope, { redis: proxy.url }) };
}

/** Sees the mirror reach a change that was made after it began to wait, several times over. */
async function keepsUp(stream, read) {
  for (let i = 0; i < 3; i++) {
    const target = stream.count + 50;
    await until(async () => await read() >= target);
  }
}

const WAYS = {
  "small changes": { read: {} },
  "changes too large for an announcement": {
    read: {},
    changeOf: (count) => counted(count, { noise: randomBytes(12_000).toString("base64") }),
  },
  "no announcements": { read: { push: false, every: 200 } },
};

for (const [way, { read, changeOf }] of Object.entries(WAYS)) {
  test(`80 ms away, a running and a new reader keep up with 100 changes a second: ${way}`, async (scope) => {
    const { bg, far, proxy } = await setUp(scope, { delayMs: 80 });
    const running = await far.bg.read(PRODUCTS, read).ready();
    const stream = keepChanging(scope, bg, 100, changeOf);
    await until(() => stream.count > 60);
    const fresh = await open(scope, { redis: proxy.url }).bg.read(PRODUCTS, read).ready();
    await keepsUp(stream, () => Math.min(countIn(running), countIn(fresh)));
    assert.equal(fresh.get().size, ROWS.length + 1);
  });
}

test("80 ms away, a reader keeps up with a plain value that is replaced 100 times a second", async (scope) => {
  const { bg, far } = await setUp(scope, { delayMs: 80 });
  const stream = { count: 0 };
  const writer = bg.write(
    "k",
    () => ({ count: ++stream.count, noise: randomBytes(20_000) }),
    ON_REQUEST,
  );
  const timer = setInterval(() => writer.refresh().catch(() => {}), 10);
  scope.defer(() => clearInterval(timer));
  const mirror = await far.bg.read("k").ready();
  await keepsUp(stream, () => mirror.get().count);
});

test("a reader whose handlers take 50 ms keeps up with 100 changes a second", async (scope) => {
  const { bg, redis } = await setUp(scope);
  const stream = keepChanging(scope, bg, 100);
  const reader = await startAgent(scope, OTHER, { redis: redis.url }, { onEvent() {} });
  await reader.run(async (c) => {
    setInterval(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 50), 1);
    c.mirror = await c.bg.read(c.lastgood.defineTable("products", { key: "id" })).ready({
      timeout: "1m",
    });
  });
  await keepsUp(stream, () => reader.run(({ mirror }) => mirror.get().get("count")?.count));
});

test("80 ms away, a standby writer can take over a busy table with what it has", async (scope) => {
  const { bg, far, proxy } = await setUp(scope, { delayMs: 80 });
  const stream = keepChanging(scope, bg, 100);
  const standby = far.bg.write(PRODUCTS, ({ previous }) => counted(-previous.get("count").count), {
    ...ON_REQUEST,
    immediate: false,
  });
  await until(() => stream.count > 400);
  await stream.stop();
  const [{ bytes }] = await bg.status();
  const mirror = await bg.read(PRODUCTS).ready();
  await until(() => proxy.bytes.down > bytes);
  await standby.refresh();
  await until(() => countIn(mirror) === -stream.count);
});

test("a first download that outlasts several new bases takes little more than one copy", async (scope) => {
  const { bg, far, proxy, redis } = await setUp(scope, { bytesPerMs: 60 });
  const [{ bytes }] = await bg.status();
  const mirror = far.bg.read(PRODUCTS, { push: false });
  let copied;
  mirror.onChange(() => copied ??= proxy.bytes.down);
  await until(() => proxy.bytes.down > 10_000);
  const stream = keepChanging(scope, bg, 2, () => repriced(ROWS, 0, ROWS.length));
  await mirror.ready();
  assert.ok(stream.count > 4, `only ${stream.count} new bases`);
  assert.ok(copied < 1.3 * bytes, `${copied} bytes for a table of ${bytes}`);
  assert.ok((await segmentsIn(redis)).length > 4);
});

test("a download that is cut off goes on with the parts that it has", async (scope) => {
  const { bg, far, proxy } = await setUp(scope, { bytesPerMs: 200 });
  await bg.publish(PRODUCTS, products(60_000));
  const [{ bytes }] = await bg.status();
  const mirror = far.bg.read(PRODUCTS, { push: false });
  await until(() => proxy.bytes.down > 0.8 * bytes);
  proxy.cut();
  await mirror.ready();
  assert.ok(proxy.bytes.down < 1.5 * bytes, `${proxy.bytes.down} bytes for a table of ${bytes}`);
});

test("retired segments are bounded while a table changes, and expire with no process alive", async (scope) => {
  const redis = await startRedis(scope);
  const { bg, close } = open(scope, { redis: redis.url });
  await bg.publish(PRODUCTS, products(1000));
  for (let count = 1; count <= 1500; count++) {
    await bg.publish(PRODUCTS, counted(count));
    if (count % 100 === 0) assert.ok((await segmentsIn(redis)).length < 400);
  }
  await close();
  await until(async () => (await segmentsIn(redis)).length < 80, 10_000);
  assert.equal(countIn(await open(scope, { redis: redis.url }).bg.read(PRODUCTS).ready()), 1500);
});
