import assert from "node:assert/strict";
import { internalsOf } from "../../../lib/service/internals.ts";
import { changes } from "../../../mod.ts";
import { startProxy } from "../../support/proxy.js";
import { startRedis } from "../../support/redis.js";
import { contract, ON_REQUEST, open } from "../../support/services.js";
import {
  counted,
  countIn,
  PRODUCTS,
  products,
  repriced,
  segmentsIn,
} from "../../support/tables.js";
import { failureOf, test, until } from "../../support/test.js";

const ROWS = products(30_000);

const bytesIn = async (bg) => (await bg.status())[0].bytes;
const readAnew = async (scope, redis) =>
  await open(scope, { redis: redis.url }).bg.read(PRODUCTS).ready();

/** Changes a tenth of the rows at a time, and stops just short of the change that makes a new base due. */
async function almostDue(bg) {
  await bg.publish(PRODUCTS, ROWS);
  const whole = await bytesIn(bg);
  for (let i = 0; i < 3; i++) await bg.publish(PRODUCTS, repriced(ROWS, 3000 * i, 3000));
  return whole;
}
const makeDue = (bg) => bg.publish(PRODUCTS, repriced(ROWS, 9000, 3000));

/** Publishes one row at a time, until one of those takes up the new base. */
async function untilCompacted(publish, bg) {
  const before = await bytesIn(bg);
  let count = 0;
  await until(async () => (await publish(counted(++count)), await bytesIn(bg) < 0.9 * before));
  return count;
}

contract("a new base is made in the background, and adds no version", async (open) => {
  const { bg, service } = open();
  const mirror = bg.read(PRODUCTS);
  let seen = 0;
  mirror.onChange(() => seen++);
  await almostDue(bg);
  await makeDue(bg);
  const count = await untilCompacted((change) => bg.publish(PRODUCTS, change), bg);
  assert.equal(seen, 5 + count);
  assert.deepEqual(new Map(await bg.get(PRODUCTS)), new Map(mirror.get()));
  assert.ok((await internalsOf(service).backend.datasets.parts.list("products")).length > 0);
});

test("a small change lands while the upload of a new base is stuck", async (scope) => {
  const redis = await startRedis(scope);
  const proxy = await startProxy(scope, redis.port);
  const [slow, other] = [proxy, redis].map(({ url }) => open(scope, { redis: url }).bg);
  const whole = await almostDue(slow);
  const before = proxy.bytes.up;
  await makeDue(slow);
  assert.ok(proxy.bytes.up - before < whole / 2, "the publish itself uploaded a base");
  proxy.partition();
  await other.publish(PRODUCTS, counted(1), { timeout: "10s" });
  assert.equal(countIn(await readAnew(scope, redis)), 1);
  // The merge is given up in the end, and begun again by a process that is still there.
  await untilCompacted((change) => other.publish(PRODUCTS, change), other);
});

test("a small change does not wait for the download of another process's new base", async (scope) => {
  const redis = await startRedis(scope);
  const proxy = await startProxy(scope, redis.port);
  const [maker, { bg }] = [redis, proxy].map(({ url }) => open(scope, { redis: url }));
  const whole = await almostDue(maker.bg);
  await bg.publish(PRODUCTS, counted(0));
  await makeDue(maker.bg);
  await maker.close({ timeout: "20s" });
  const [before, downloaded] = [await bytesIn(bg), proxy.bytes.down];
  await bg.publish(PRODUCTS, counted(-1));
  assert.ok(await bytesIn(bg) >= before);
  await untilCompacted((change) => bg.publish(PRODUCTS, change), bg);
  assert.ok(proxy.bytes.down - downloaded < 1.8 * whole);
});

for (const where of ["Redis", "snapshots"]) {
  test(`workers that load once and exit still get their table compacted, with ${where}`, async (scope) => {
    const options = where === "Redis"
      ? { redis: (await startRedis(scope)).url }
      : { snapshots: scope.directory() };
    const first = open(scope, options);
    await almostDue(first.bg);
    await first.close();
    const sizes = [];
    for (const change of [repriced(ROWS, 9000, 3000), counted(1)]) {
      const { bg, close } = open(scope, options);
      await bg.write(PRODUCTS, () => change, { ...ON_REQUEST, immediate: false }).refresh();
      sizes.push(await bytesIn(bg));
      await close({ timeout: "20s" });
    }
    assert.ok(sizes[1] < 0.9 * sizes[0], String(sizes));
  });
}

test("programs that publish once and exit still get their table compacted", async (scope) => {
  const redis = await startRedis(scope);
  const once = async (work) => {
    const { bg, close } = open(scope, { redis: redis.url });
    await work(bg);
    await close({ timeout: "20s" });
  };
  await once(almostDue);
  await once(makeDue);
  const { bg } = open(scope, { redis: redis.url });
  assert.equal(await untilCompacted((change) => once((bg) => bg.publish(PRODUCTS, change)), bg), 1);
  assert.equal((await readAnew(scope, redis)).get().size, ROWS.length + 1);
});

test("a base from before a restored dump is not taken up", async (scope) => {
  const redis = await startRedis(scope);
  const first = open(scope, { redis: redis.url });
  await almostDue(first.bg);
  await redis.call("SAVE");
  await makeDue(first.bg);
  await first.close({ timeout: "20s" });
  await redis.restart();
  const { bg } = open(scope, { redis: redis.url });
  await bg.publish(PRODUCTS, repriced(ROWS, 20_000, 3000));
  await untilCompacted((change) => bg.publish(PRODUCTS, change), bg);
  assert.equal((await readAnew(scope, redis)).get().get(9000).price, 5);
});

test("if a new base does not fit in maxmemory, changes land, status says so, and it follows later", async (scope) => {
  const redis = await startRedis(scope);
  const { bg, events } = open(scope, { redis: redis.url });
  const whole = await almostDue(bg);
  await redis.call(
    "CONFIG",
    "SET",
    "maxmemory",
    Math.round(await redis.info("used_memory") + 0.8 * whole),
  );
  await makeDue(bg);
  await until(async () => /Cannot compact.*OOM/.test((await bg.status())[0].errors[0]?.message));
  assert.match(events("writer:error")[0].error.message, /Cannot compact/);
  await bg.publish(PRODUCTS, changes({ remove: [1] }), { timeout: "10s" });
  assert.ok(!(await readAnew(scope, redis)).get().has(1));
  // Small deltas are merged meanwhile, so the manifest stays small enough for an announcement.
  for (let count = 0; count < 150; count++) await bg.publish(PRODUCTS, counted(count));
  const { version } = (await bg.status())[0];
  assert.ok(
    await redis.call("HSTRLEN", "lastgood:default:dataset:{products}", `value:${version}`) < 10_000,
  );
  await redis.call("CONFIG", "SET", "maxmemory", 0);
  await untilCompacted((change) => bg.publish(PRODUCTS, change), bg);
});

test("a publish that Redis has no room for says that nothing was stored, and shows in the status", async (scope) => {
  const redis = await startRedis(scope);
  const { bg } = open(scope, { redis: redis.url });
  await bg.publish(PRODUCTS, products(10));
  const segments = await segmentsIn(redis);
  await redis.call("CONFIG", "SET", "maxmemory", await redis.info("used_memory") + 400_000);
  // Few rows that do not compress, so that the time goes to Redis's refusal and not to encoding.
  const large = products(100).map((row) => ({
    ...row,
    noise: crypto.getRandomValues(new Uint8Array(20_000)),
  }));
  const { message } = await failureOf(bg.publish(PRODUCTS, large, { timeout: "3s" }));
  assert.match(message, /Nothing was stored.*OOM/);
  assert.match((await bg.status())[0].lastError.message, /OOM/);
  assert.deepEqual(await segmentsIn(redis), segments);
  await bg.publish(PRODUCTS, counted(1));
  assert.equal((await bg.status())[0].lastError, undefined);
});
