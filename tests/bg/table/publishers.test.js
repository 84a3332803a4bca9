// What a process that only calls `bg.publish` has to read and keep of a table.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { z } from "zod";
import { changes, defineTable, superjsonCodec } from "../../../mod.ts";
import { startProxy } from "../../support/proxy.js";
import { startRedis } from "../../support/redis.js";
import { contract, ON_REQUEST, open, origin } from "../../support/services.js";
import { counted, keepChanging, PRODUCTS, products, segmentsIn } from "../../support/tables.js";
import { failureOf, gate, test, until } from "../../support/test.js";

const ROWS = products(20_000);

async function stored(scope, rows = ROWS) {
  const redis = await startRedis(scope);
  const { bg } = open(scope, { redis: redis.url });
  await bg.publish(PRODUCTS, rows);
  return { redis, bg };
}

function countingCodec() {
  const { name, encode, decode } = superjsonCodec();
  const codec = { name, encode, decoded: 0, decode: (bytes) => (codec.decoded++, decode(bytes)) };
  return codec;
}

test("a new process decodes the rows only if its code asks for them", async (scope) => {
  const { redis } = await stored(scope);
  const codec = countingCodec();
  const { bg } = open(scope, { redis: redis.url, codec });
  await bg.publish(PRODUCTS, changes({ put: [{ id: 5 }], remove: [6] }));
  // Its own row is read back, as a check.
  assert.equal(codec.decoded, 1);
  assert.deepEqual(
    (await bg.history(PRODUCTS)).map(({ changed, removed }) => [changed, removed])[0],
    [1, 1],
  );
  await bg.publish(PRODUCTS, (table) => counted(table.size));
  await bg.publish(PRODUCTS, (table) => counted(table.get("count").count + 1));
  assert.equal(codec.decoded, ROWS.length + 2);
});

test("a first download holds no lease, and is kept across tries that time out", async (scope) => {
  const { redis, bg } = await stored(scope);
  const [{ bytes }] = await bg.status();
  const proxy = Object.assign(await startProxy(scope, redis.port), { bytesPerMs: 100 });
  const slow = open(scope, { redis: proxy.url }).bg;
  const first = failureOf(slow.publish(PRODUCTS, counted(1), { timeout: "1s" }));
  await until(() => proxy.bytes.down > 20_000);
  assert.equal(await redis.call("EXISTS", "lastgood:default:lease:{products}"), 0);
  assert.match((await first).message, /still being read/);
  await until(() => slow.publish(PRODUCTS, counted(1), { timeout: "1s" }));
  assert.ok(proxy.bytes.down < 1.2 * bytes, `${proxy.bytes.down} bytes for a table of ${bytes}`);
});

test("a decode that nobody waits for stands still, and the next call goes on with it", async (scope) => {
  const { redis } = await stored(scope);
  const held = gate();
  let checked = 0;
  const validate = (value) => ++checked === 100 ? held.promise.then(() => ({ value })) : { value };
  const table = defineTable("products", { key: "id", schema: { "~standard": { validate } } });
  const { bg } = open(scope, { redis: redis.url });
  const publish = (timeout) => bg.publish(table, ({ size }) => counted(size), { timeout });
  await until(async () => (await failureOf(publish(200))).code === "TIMEOUT" && checked === 100);
  held.resolve();
  await until(() => checked > 100);
  // There is no condition to wait for when nothing is to happen.
  await sleep(500);
  assert.ok(checked < ROWS.length / 2, `${checked} rows`);
  await publish("1m");
  assert.ok(checked < ROWS.length + 10, `${checked} rows`);
});

test("publishing to 150 tables in turn downloads none of them again", async (scope) => {
  const proxy = await startProxy(scope, (await startRedis(scope)).port);
  const { bg } = open(scope, { redis: proxy.url });
  const tables = Array.from({ length: 150 }, (_, i) => defineTable(`t${i}`, { key: "id" }));
  for (const table of tables) await bg.publish(table, [{ id: "a stored row" }]);
  let downloads = 0;
  proxy.onData = (data, direction) =>
    downloads += direction === "down" && data.includes("a stored row");
  for (const table of tables) await bg.publish(table, counted(1));
  assert.equal(downloads, 0);
});

contract("a `key` that differs only from the ninth row on is noticed", async (open) => {
  const { bg } = open();
  const rows = products(20);
  const load = origin((
    { checkpoint, setCheckpoint },
  ) => (setCheckpoint(1), checkpoint ? changes({ put: [rows[15]] }) : rows));
  const first = bg.write(PRODUCTS, load, { ...ON_REQUEST, immediate: false });
  await first.refresh();
  await first.close();
  const rekeyed = defineTable("products", { key: ({ id }) => id < 8 ? id : `k${id}` });
  await assert.rejects(bg.publish(rekeyed, changes({ put: [rows[15]] })), /Publish a whole value/);
  await bg.write(rekeyed, load, { ...ON_REQUEST, immediate: false }).refresh();
  const table = await bg.get(rekeyed);
  assert.deepEqual([table.size, table.has(15), table.has("k15")], [20, false, true]);
});

for (
  const [name, schema, put, remove, how] of [
    ["a schema that coerces", z.object({ id: z.coerce.number() }), "7", "7", /as a number/],
    [
      "a schema that lower-cases",
      z.object({ id: z.string().toLowerCase() }),
      "Ann",
      "Ann",
      /another case/,
    ],
    ["no schema, and text", undefined, 7, "7", /as a number/],
    ["no schema, and a number", undefined, "7", 7, /as text/],
  ]
) {
  test(`removing a key in a form that is not stored warns: ${name}`, async (scope) => {
    const { bg, events } = open(scope);
    const table = defineTable("t", { key: "id", schema });
    await bg.publish(table, [{ id: put }]);
    await bg.publish(table, changes({ remove: ["absent", 8] }));
    assert.deepEqual(events("writer:warning"), []);
    assert.equal((await bg.publish(table, changes({ remove: [remove] }))).changed, false);
    const [{ error }] = events("writer:warning");
    assert.deepEqual([error.code, how.test(error.message)], ["KEY_MISMATCH", true]);
  });
}

test("a version that has lost a segment cannot be pinned", async (scope) => {
  const { redis, bg } = await stored(scope);
  const [[{ version }], [base]] = await Promise.all([bg.status(), segmentsIn(redis)]);
  await bg.publish(PRODUCTS, products(3));
  await redis.call("HDEL", `lastgood:default:segment:{products}:${base}`, 1);
  await assert.rejects(bg.pin(PRODUCTS, version), { code: "DAMAGED" });
  assert.equal((await bg.status())[0].pinned, false);
});

contract("datasets that are derived from one table share one copy of it", async (open) => {
  const { bg } = open();
  await bg.publish(PRODUCTS, products(3));
  const rows = new Set();
  const derive = (key) =>
    bg.load(key, ({ inputs }) => (rows.add(inputs.table.get(1)), inputs.table.size), {
      inputs: { table: PRODUCTS },
    }).ready();
  const [a, b, c] = await Promise.all(["a", "b", "c"].map(derive));
  assert.equal(rows.size, 1);
  await a.close();
  await bg.publish(PRODUCTS, counted(1));
  await until(() => b.get() === 4 && c.get() === 4);
});

test("a row that the codec cannot read back is refused, even where no other row is decoded", async (scope) => {
  const { bg } = open(scope);
  const { encode, decode } = superjsonCodec();
  const codec = {
    name: "urls",
    encode,
    decode: (bytes) => (new URL(decode(bytes).url), decode(bytes)),
  };
  const table = defineTable("t", { key: "id", codec });
  await bg.publish(table, [{ id: 1, url: "http://localhost/" }]);
  await assert.rejects(bg.publish(table, changes({ put: [{ id: 2, url: "none" }] })), {
    code: "UNSUPPORTED",
  });
});

test("a new publisher of a busy table downloads it before it takes the lease", async (scope) => {
  const { redis, bg } = await stored(scope);
  const [{ bytes }] = await bg.status();
  const proxy = Object.assign(await startProxy(scope, redis.port), { delayMs: 60 });
  keepChanging(scope, bg, 100);
  let beforeLease;
  proxy.onData = (data) => data.includes(":lease:") && (beforeLease ??= proxy.bytes.down);
  await open(scope, { redis: proxy.url }).bg.publish(PRODUCTS, changes({ remove: [1] }));
  assert.ok(beforeLease > bytes, `${beforeLease} of ${bytes} bytes`);
});
