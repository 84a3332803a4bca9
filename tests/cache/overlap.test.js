// Each caller writes to the source, and then refreshes. Their refreshes overlap.
import assert from "node:assert/strict";
import { memoryStore } from "../../lib/stores/mod.ts";
import { fakeClock } from "../../lib/testing/mod.ts";
import { everywhere, PATIENT } from "../support/caches.js";
import { generator } from "../support/random.js";
import { startRedis } from "../support/redis.js";
import { open } from "../support/services.js";
import { failureOf, gate, test, until } from "../support/test.js";

/** A source whose loads can be held. Each reads the row as it starts. */
function database() {
  const db = { row: "v0", held: [], isHolding: false };
  db.load = async () => {
    const { row } = db;
    if (db.isHolding) await db.held[db.held.push(gate()) - 1].promise;
    return row;
  };
  db.write = async (f, row) => {
    const count = db.held.length;
    Object.assign(db, { row, isHolding: true });
    const refreshed = f.refresh();
    await until(() => db.held.length > count);
    db.isHolding = false;
    return { ...db.held.at(-1), refreshed };
  };
  return db;
}

function inEveryTier(title, body) {
  everywhere(title, (join, options) => {
    const db = database();
    return body(db, () => join()(db.load, options));
  });
  test(`embedded: ${title}`, (scope) => {
    const db = database();
    const f = open(scope).cache(db.load, { name: "c", ttl: "1h" });
    return body(db, () => f);
  });
}

inEveryTier("a refresh counts when it resolves, though a later one fails", async (db, join) => {
  const [f, other] = [join(), join()];
  assert.deepEqual([await f(), await other()], ["v0", "v0"]);
  const [first, second] = [await db.write(f, "v1"), await db.write(f, "v2")];
  first.resolve();
  assert.equal(await first.refreshed, "v1");
  assert.equal(await f(), "v1");
  assert.equal(await join()(), "v1");

  second.reject(new Error("origin down"));
  assert.match((await failureOf(second.refreshed)).message, /origin down/);
  assert.notEqual(await f(), "v0");
  assert.notEqual(await join()(), "v0");
  await until(async () => await other() !== "v0");
});

inEveryTier("the later of two refreshes stays, whichever ends first", async (db, join) => {
  const f = join();
  await f();
  for (const order of [[0, 1], [1, 0]]) {
    const writes = [await db.write(f, `early ${order}`), await db.write(f, `late ${order}`)];
    for (const i of order) {
      writes[i].resolve();
      await writes[i].refreshed;
    }
    assert.deepEqual([await f(), await join()()], [`late ${order}`, `late ${order}`]);
  }
});

everywhere(
  "a refresh counts though another process has begun a later one",
  async (join, options) => {
    const db = database();
    const [f, other] = [join()(db.load, options), join()(db.load, options)];
    await f();
    const [first, second] = [await db.write(f, "v1"), await db.write(other, "v2")];
    first.resolve();
    await first.refreshed;
    assert.equal(await f(), "v1");
    second.resolve();
    await second.refreshed;
    assert.equal(await other(), "v2");
    await until(async () => await f() === "v2");
  },
);

everywhere(
  "an older refresh of a cold key does not land after a newer one",
  async (join, options) => {
    for (const hasOwnProcess of [false, true]) {
      const db = database();
      const create = () => join()(db.load, { ...options, name: `c${hasOwnProcess}` });
      const f = create();
      const writes = [];
      for (const row of ["v1", "v2", "v3", "v4"]) {
        writes.push(await db.write(hasOwnProcess ? create() : f, row));
      }
      for (const i of [2, 0, 1]) {
        writes[i].resolve();
        await writes[i].refreshed;
      }
      writes[3].reject(new Error("origin down"));
      await failureOf(writes[3].refreshed);
      assert.match(await create()(), /v[34]/);
    }
  },
);

/** Its store holds the write of "v1" until `written` is resolved. */
async function withSlowStore(scope, options) {
  const [{ url }, db, inner] = [await startRedis(scope), database(), memoryStore()];
  const [writing, written] = [gate(), gate()];
  const store = {
    get: (key) => inner.get(key),
    delete: (key) => inner.delete(key),
    async set(key, bytes, options) {
      if (new TextDecoder().decode(bytes).includes('"v1"')) {
        await (writing.resolve(), written.promise);
      }
      await inner.set(key, bytes, options);
    },
  };
  const join = () =>
    open(scope, { redis: url, ...PATIENT }).cache(db.load, {
      name: "c",
      ttl: "1h",
      store,
      ...options,
    });
  const f = join();
  await f();
  return { db, f, join, writing, written };
}

test("a refresh counts if it begins while an earlier one is writing to the store", async (scope) => {
  const { db, f, join, writing, written } = await withSlowStore(scope);
  const first = await db.write(f, "v1");
  first.resolve();
  await writing.promise;
  const second = await db.write(f, "v2");
  written.resolve();
  await first.refreshed;
  second.resolve();
  await second.refreshed;
  assert.deepEqual([await f(), await join()()], ["v2", "v2"]);
});

test("with neverDie, a refresh that fails does not put the old value over an earlier one's", async (scope) => {
  const { db, f, join, writing, written } = await withSlowStore(scope, { neverDie: true });
  const [first, second] = [await db.write(f, "v1"), await db.write(f, "v2")];
  first.resolve();
  await writing.promise;
  second.reject(new Error("origin down"));
  await f.peek("another key");
  written.resolve();
  await Promise.allSettled([first.refreshed, second.refreshed]);
  assert.notEqual(await join()(), "v0");
});

everywhere("a refresh whose result has a ttl of 0 leaves no old value", async (join, options) => {
  const db = database();
  const create = () => join()(db.load, { ...options, ttl: (row) => row ? "1h" : 0 });
  const f = create();
  await f();
  db.row = null;
  await f.refresh();
  assert.deepEqual([await f(), await create()()], [null, null]);
});

test("on a slow store, no call after a refresh gets an older value, however four overlap", async (scope) => {
  for (let seed = 1; seed <= 500; seed++) {
    const [clock, random, inner] = [fakeClock(), generator(seed), memoryStore()];
    const wait = (maxMs) => new Promise((done) => clock.after(random() * maxMs, done));
    const slow = (name) => async (...args) => {
      const result = await wait(4).then(() => inner[name](...args));
      return await wait(4).then(() => result);
    };
    const store = { get: slow("get"), set: slow("set"), delete: slow("delete") };
    let row = 0;
    const load = () => Promise.all([row, wait(30)]).then(([read]) => read);
    const { cache, close } = open(scope, { clock });
    const f = cache(load, { name: "c", ttl: "1h", store, memory: false });
    const writes = Promise.all([1, 2, 3, 4].map(async () => {
      await wait(60);
      const written = ++row;
      await f.refresh();
      return { written, read: await f() };
    }));
    await clock.advance("10s");
    assert.deepEqual((await writes).filter(({ written, read }) => read < written), [], `${seed}`);
    await close();
  }
});
