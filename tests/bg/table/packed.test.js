import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { setTimeout as sleep } from "node:timers/promises";
import { Cluster } from "ioredis";
import { z } from "zod";
import { msgpackCodec, signed } from "../../../lib/codec/mod.ts";
import { fileStore } from "../../../lib/stores/mod.ts";
import { changes, defineTable, defineTables, superjsonCodec } from "../../../mod.ts";
import { startProxy } from "../../support/proxy.js";
import { startRedis } from "../../support/redis.js";
import { contract, ON_REQUEST, open } from "../../support/services.js";
import { keepChanging, product, products, repriced } from "../../support/tables.js";
import { test, until } from "../../support/test.js";
import { startCluster } from "../../support/topologies.js";

const define = (options) => defineTable("products", { key: "id", packed: true, ...options });
const PACKED = define();
const mapOf = (rows) => new Map(rows.map((row) => [row.id, row]));
/** A packed row is built anew each time, and one that came in a delta is not. */
const isPacked = (table, key) => table.get(key) !== table.get(key);

contract("a packed table answers as a plain one does, also after changes", async (open) => {
  const { bg } = open();
  const rows = products(40_000).map((row) => ({
    ...row,
    price: row.id % 97,
    tags: [`t${row.id % 7}`],
  }));
  const read = [
    { indexes: { tag: "tags" }, sorted: { price: "price", name: "name" } },
    { indexes: { tag: (row) => row.tags }, sorted: { price: (row) => row.price, name: "name" } },
  ];
  const plain = defineTable("plain", { key: "id" });
  for (const table of [plain, PACKED]) await bg.publish(table, rows);
  const mirrors = [bg.read(plain, read[0]), ...read.map((each) => bg.read(PACKED, each))];
  const byId = (found) => found.toSorted((a, b) => a.id - b.id);
  const answers = (table) => ({
    rows: [
      table.size,
      table.get(7),
      table.get("7"),
      table.has(9),
      table.has(39_999),
      table.get({}),
    ],
    keys: [...table.keys()].sort(),
    tagged: byId(table.where("tag", "t2")),
    page: table.range("price", { gte: 5, after: rows[102], limit: 600 }),
    last: table.range("name", { reverse: true, limit: 5 }),
    count: table.count("price", { lt: 8 }),
  });
  for (const change of [{}, { put: [product(7), product("7"), product(-1)], remove: [9, 102] }]) {
    for (const table of [plain, PACKED]) await bg.publish(table, changes(change));
    await Promise.all(mirrors.map((mirror) => mirror.refresh()));
    const [expected, ...others] = mirrors.map((mirror) => answers(mirror.get()));
    for (const each of others) assert.deepEqual(each, expected);
  }
  const table = mirrors[1].get();
  assert.deepEqual([isPacked(table, 8), isPacked(table, 7)], [true, false]);
  assert.ok(Object.isFrozen(table.get(8)) && Object.isFrozen(table.get(8).tags));
  assert.deepEqual(table.diff(mirrors[0].get()), { added: [], changed: [], removed: [] });
  assert.deepEqual(await bg.diff("products"), await bg.diff("plain"));
  assert.ok(!Object.isFrozen((await bg.read(PACKED, { freeze: false }).ready()).get().get(8)));
});

contract("a loader may stream, reuse its object, and build on previous", async (open) => {
  const { bg } = open();
  const seen = [];
  const writer = bg.write(PACKED, async function* ({ previous }) {
    const row = {};
    for (let id = 0; id < 20_000; id++) {
      yield Object.assign(row, { id, n: previous?.get(id).n ?? id });
    }
  }, { ...ON_REQUEST, immediate: false, validate: (next) => seen.push(next.get(19_999).n) > 0 });
  assert.equal((await writer.refresh()).changed, true);
  assert.equal((await writer.refresh()).changed, false);
  assert.deepEqual(seen, [19_999, 19_999]);
  await assert.rejects(bg.publish(PACKED, [{ id: 1 }, { id: 1 }]), /comes twice/);
  await bg.publish(PACKED, []);
  assert.equal((await bg.read(PACKED).ready()).get().size, 0);
});

contract("the writer applies the schema once, and readers trust its output", async (open) => {
  const { bg } = open();
  const schema = z.object({ id: z.number(), cents: z.number().transform((euros) => 100 * euros) });
  const table = define({ schema });
  await bg.publish(table, [{ id: 1, cents: 1 }, { id: 2, cents: 2 }]);
  const mirror = await bg.read(table).ready();
  const cents = async () => (await mirror.refresh(),
    [1, 2, 3].map((id) => mirror.get().get(id)?.cents));
  await bg.publish(table, (previous) => [...previous.values(), { id: 3, cents: 3 }]);
  await bg.publish(table, (previous) => [...previous.values()]);
  assert.deepEqual(await cents(), [100, 200, 300]);
  // An input that happens to equal the stored output is still an input.
  await bg.publish(table, changes({ put: [{ id: 1, cents: 100 }] }));
  assert.deepEqual(await cents(), [10_000, 200, 300]);
  await assert.rejects(bg.publish(table, [{ id: 4, cents: "x" }]), /The row 4: The schema refused/);
});

contract("turning packed on or off is refused with the remedy, and loses nothing", async (open) => {
  const { bg } = open();
  const several = (packed) => defineTables(`s${!packed}`, { tables: { t: { key: "id", packed } } });
  const refusal = { code: "UNSUPPORTED", message: /is stored with packed.*new schemaVersion/ };
  for (const packed of [true, false]) {
    const [stored, other] = [packed, !packed].map((each) =>
      defineTable(`${packed}`, { key: "id", packed: each })
    );
    await bg.publish(stored, products(3));
    await assert.rejects(bg.publish(other, products(1)), refusal);
    await assert.rejects(bg.read(other).refresh(), refusal);
    assert.equal((await bg.read(stored).ready()).get().size, 3);

    await bg.publish(several(packed), { t: products(3) });
    await assert.rejects(
      bg.publish({ ...several(!packed), key: `s${!packed}` }, { t: [] }),
      refusal,
    );
  }
  assert.throws(() => define({ packed: "yes" }), /packed/);
});

test("among several tables some are packed, and one can be added later", async (scope) => {
  const { url: redis } = await startRedis(scope);
  const tables = { plain: { key: "id" }, first: { key: ({ id }) => `${id}`, packed: true } };
  const [old, later] = [tables, { ...tables, second: { key: "id", packed: true } }]
    .map((tables) => defineTables("shop", { tables }));
  const [a, b] = [open(scope, { redis }), open(scope, { redis })];
  await a.bg.publish(old, { plain: products(50), first: products(500) });
  const mirror = await b.bg.read(later, { tables: { second: { sorted: { id: "id" } } } }).ready();
  const kept = mirror.get().plain.get(1);
  await b.bg.publish(later, { second: products(400) });
  // A process that does not declare the new table keeps it, and keeps it packed.
  const atLeast = (await a.bg.publish(old, { first: repriced(products(500), 0, 300) })).version;
  const { plain, first, second } = (await mirror.ready({ atLeast })).get();
  assert.deepEqual([first.size, second.range("id")], [500, products(400)]);
  assert.ok(isPacked(first, "1") && isPacked(second, 1) && plain.get(1) === kept);
  const onlyPlain = defineTables("shop", { tables: { plain: tables.plain } });
  assert.equal((await a.bg.read(onlyPlain).ready()).get().plain.size, 50);
});

test("a signed table is verified, and a user's own codec is given every row whole", async (scope) => {
  const redis = await startRedis(scope);
  const { bg } = open(scope, { redis: redis.url });
  const flip = (bytes) => Buffer.from(bytes).map((byte) => byte ^ 0x55);
  const secret = {
    name: "secret",
    encode: ({ id, word }) => flip(Buffer.from(`${id} ${word}`)),
    decode: (bytes) => (([id, word]) => ({ id: +id, word }))(String(flip(bytes)).split(" ")),
  };
  const rows = [{ id: 1, word: "swordfish" }];
  for (const codec of [secret, signed(msgpackCodec(), "0123456789abcdef")]) {
    await bg.publish(define({ codec, schemaVersion: codec.name }), rows);
    const mirror = await bg.read(define({ codec, schemaVersion: codec.name })).ready();
    assert.deepEqual([...mirror.get().values()], rows);
    const [key] = await redis.call("KEYS", `*:segment:{products@${codec.name}}:*`);
    assert.equal((await redis.call("HGET", key, "0")).includes("swordfish"), codec !== secret);
  }
  const forged = define({
    codec: signed(msgpackCodec(), "another secret of 16"),
    schemaVersion: "msgpack",
  });
  await assert.rejects(bg.read(forged).refresh(), { code: "DAMAGED" });
});

contract("a class that a reader lacks fails the version, and not a get", async (open) => {
  class Money {}
  const classes = { Money: { class: Money, encode: () => 1, decode: () => new Money() } };
  const { bg } = open();
  await bg.publish(define({ codec: superjsonCodec({ classes }) }), [{ id: 1, cost: new Money() }]);
  await assert.rejects(bg.read(PACKED).refresh(), { code: "UNSUPPORTED", message: /Money/ });
});

contract("rows near maxValueBytes, and columns larger than their rows, still fit", async (open) => {
  const { bg } = open({ maxValueBytes: 200_000 });
  const rowOf = (id, length) => ({ id, list: [Math.PI, ...Array(length).fill(0)] });
  const rows = [rowOf(-1, 95_000), ...Array.from({ length: 40 }, (_, id) => rowOf(id, 20_000))];
  await bg.publish(PACKED, rows);
  assert.deepEqual(new Map((await bg.read(PACKED).ready()).get()), mapOf(rows));
});

test("80 ms away, a mirror moves to each new base while changes keep coming", async (scope) => {
  const redis = await startRedis(scope);
  const proxy = await startProxy(scope, redis.port);
  const { bg } = open(scope, { redis: redis.url });
  const rows = products(20_000);
  const model = mapOf(rows);
  await bg.publish(PACKED, rows);
  proxy.delayMs = 40;
  const reader = open(scope, { redis: proxy.url });
  const mirror = await reader.bg.read(PACKED, { sorted: { price: "price" } }).ready();
  const [changed, versions] = [new Set(), []];
  mirror.onChange((table, previous) => {
    versions.push(mirror.status().version);
    for (const key of table.diff(previous).changed) changed.add(key);
  });
  let atLeast;
  for (let from = 0; from < 8000; from += 40) {
    const change = repriced(rows, from, 40);
    for (const row of change.put) model.set(row.id, row);
    atLeast = (await bg.publish(PACKED, change)).version;
  }
  await mirror.ready({ atLeast });
  // Row 0 came in a delta. It is packed again, though no further version comes.
  await until(() => isPacked(mirror.get(), 0));
  assert.deepEqual(new Map(mirror.get()), model);
  assert.equal(mirror.get().count("price", { lt: 1 }), 8000);
  assert.deepEqual([changed.size, new Set(versions).size], [8000, versions.length]);
  assert.deepEqual(reader.events("mirror:error"), []);
});

test("while a new base cannot be had, a mirror goes on by deltas, and moves later", async (scope) => {
  const redis = await startRedis(scope);
  const { bg } = open(scope, { redis: redis.url, lease: "1h" });
  const rows = products(20_000);
  await bg.publish(PACKED, rows);
  const reader = open(scope, { redis: redis.url });
  const mirror = await reader.bg.read(PACKED, { push: false, every: Infinity }).ready();
  const baseOf = async (version) =>
    /"base":\{"id":"([^"]+)/.exec(
      await redis.call("HGET", "lastgood:default:dataset:{products}", `value:${version}`),
    )[1];
  const first = await baseOf(mirror.status().version);
  let [base, version] = [first];
  for (let from = 0; base === first; from += 20) {
    await mirror.refresh();
    base = await baseOf(version = (await bg.publish(PACKED, repriced(rows, from, 20))).version);
  }
  const key = `lastgood:default:segment:{products}:${base}`;
  await redis.call("RENAME", key, "aside");
  await mirror.refresh();
  assert.deepEqual([mirror.status().version, isPacked(mirror.get(), 0)], [version, false]);
  await redis.call("RENAME", "aside", key);
  await until(async () => (await mirror.refresh(), isPacked(mirror.get(), 0)));
});

test("a pin, a wipe and a snapshot all keep a packed table whole", async (scope) => {
  const redis = await startRedis(scope);
  const snapshots = fileStore(scope.directory());
  const { bg, close } = open(scope, { redis: redis.url, lease: "1s", snapshots });
  const rows = products(30_000);
  const writer = bg.write(PACKED, () => rows, { ...ON_REQUEST, immediate: false });
  const { version } = await writer.refresh();
  await bg.publish(PACKED, repriced(rows, 0, 20_000));
  await bg.pin(PACKED, version);
  await until(async () =>
    (await open(scope, { snapshots }).bg.read(PACKED).ready()).status().version === version
  );
  await redis.call("FLUSHALL");
  const restored = await open(scope, { redis: redis.url }).bg.read(PACKED).ready();
  await until(() => restored.status().version === version);
  assert.deepEqual(new Map(restored.get()), mapOf(rows));
  await bg.unpin(PACKED);
  await until(() => restored.get().get(0).price < 1);
  await close();
  assert.ok((await open(scope, { snapshots }).bg.read(PACKED).ready()).get().get(0).price < 1);
});

test("on a Cluster, a derived table follows several tables of which one is packed", async (scope) => {
  const { shards } = await startCluster(scope);
  const redis = new Cluster([{ host: "127.0.0.1", port: shards[0].port }], { lazyConnect: true });
  scope.defer(() => redis.disconnect());
  const { bg } = open(scope, { redis });
  const shop = defineTables("shop", {
    tables: { all: { key: "id", packed: true }, other: { key: "id" } },
  });
  const rows = products(3000);
  await bg.publish(shop, { all: rows, other: [] });
  bg.write(
    PACKED,
    ({ inputs: { shop: { all } }, changed }) =>
      changed ? changes({ put: changed.shop.all.changed.map((id) => all.get(id)) }) : all,
    { inputs: { shop } },
  );
  const [source, derived] = [bg.read(shop), bg.read(PACKED)];
  let atLeast;
  for (let from = 0; from < 3000; from += 100) {
    atLeast = (await bg.publish(shop, { all: repriced(rows, from, 100) })).version;
  }
  await Promise.all([source.ready({ atLeast }), derived.ready({ atLeast, of: shop })]);
  assert.deepEqual(new Map(derived.get()), new Map(source.get().all));
});

test("embedded, a table that is packed otherwise does not overwrite the snapshot", async (scope) => {
  for (const packed of [true, false]) {
    const snapshots = scope.directory();
    const first = open(scope, { snapshots });
    await first.bg.publish(define({ packed }), products(100));
    await first.close();

    const [other, refusal] = [define({ packed: !packed }), {
      code: "UNSUPPORTED",
      message: /new schemaVersion/,
    }];
    const second = open(scope, { snapshots });
    await assert.rejects(second.bg.publish(other, products(1)), refusal);
    await assert.rejects(second.bg.publish(other, changes({ remove: [1] })), refusal);
    await assert.rejects(second.bg.write(other, () => products(1), ON_REQUEST).refresh(), refusal);
    await second.close();
    assert.equal(
      (await open(scope, { snapshots }).bg.read(define({ packed })).ready()).get().size,
      100,
    );
  }
});

test("a mirror that is always in the middle of a slow select still moves to new bases", async (scope) => {
  const { url: redis } = await startRedis(scope);
  const { bg } = open(scope, { redis });
  const rows = products(10_000);
  await bg.publish(PACKED, rows);
  const select = (table) => sleep(100).then(() => isPacked(table, 0));
  const mirror = await open(scope, { redis }).bg.read(PACKED, { select }).ready();
  const stream = keepChanging(
    scope,
    bg,
    40,
    (count) => repriced(rows, count > 1 ? 40 * (1 + count % 249) : 0, 40),
    PACKED,
  );
  await until(() => mirror.get() === false);
  await until(() => mirror.get() === true);
  await stream.stop();
});

contract(
  "a row that is only text goes through the schema once, and a bad index names its row",
  async (open) => {
    const { bg } = open();
    const words = define({
      key: (word) => word,
      schema: z.string().transform((word) => `${word}!`),
    });
    await bg.publish(words, ["a"]);
    await bg.publish(words, (previous) => [...previous.values(), "b"]);
    assert.deepEqual([...(await bg.get(words)).values()].sort(), ["a!", "b!"]);
    await assert.rejects(
      bg.read(words, { sorted: { bad: () => ({}) } }).refresh(),
      /The row "a!": The sorted/,
    );
  },
);
