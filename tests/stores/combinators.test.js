import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import {
  contentStore,
  fanout,
  fileStore,
  memoryStore,
  skipUnchanged,
  tiered,
} from "../../lib/stores/mod.ts";
import { open, origin } from "../support/services.js";
import { gate, test, until } from "../support/test.js";
import { bytes, conforms, textIn } from "./conformance.js";

const inEach = (stores, key) => Promise.all(stores.map((store) => textIn(store, key)));

/** A memory store whose calls first wait for `before(method)`, which may reject. */
function faulty() {
  const inner = memoryStore();
  const store = { inner, before() {} };
  for (const method of ["get", "set", "delete"]) {
    store[method] = async (...args) => (await store.before(method), inner[method](...args));
  }
  return store;
}
const fail = () => Promise.reject(new Error("tier down"));

for (const write of ["through", "behind"]) {
  conforms(`tiered, writing ${write},`, (scope) => {
    const directory = scope.directory();
    return () => tiered([memoryStore(), { store: fileStore(directory), write, timeout: "20s" }]);
  });
}
conforms("fanout", (scope) => {
  const [first, second] = [scope.directory(), scope.directory()];
  return () => fanout([{ store: fileStore(first), maxBytes: 30_000 }, fileStore(second)]);
});
conforms("skipUnchanged", (scope) => {
  const directory = scope.directory();
  return () => skipUnchanged(fileStore(directory));
});

test("a backfill never extends an entry's life, and keeps to each tier's limits", async () => {
  const [capped, small, plain, back] = [0, 1, 2, 3].map(() => memoryStore());
  const store = tiered([
    { store: capped, maxTtl: "10s" },
    { store: small, maxBytes: 2 },
    plain,
    back,
  ]);
  await back.set("k", bytes("abc"), { ttlMs: 60_000 });
  assert.deepEqual([await textIn(store, "k"), await textIn(store, "k"), await store.get("none")], [
    "abc",
    "abc",
    undefined,
  ]);
  assert.ok(
    (await capped.get("k")).ttlMs <= 10_000 && (await plain.get("k")).ttlMs <= 60_000 &&
      !await small.get("k"),
  );
  assert.deepEqual(store.stats().map(({ hits, misses }) => [hits, misses]), [
    [1, 2],
    [0, 2],
    [0, 2],
    [1, 1],
  ]);
});

test("a tier that a write skips loses its old value", async () => {
  const stores = [0, 1, 2].map(() => memoryStore());
  const store = tiered([
    { store: stores[0], write: "backfill" },
    { store: stores[1], maxBytes: 1 },
    stores[2],
  ]);
  await store.set("k", bytes("a"));
  assert.deepEqual(await inEach(stores, "k"), [undefined, "a", "a"]);
  await store.get("k");
  assert.deepEqual(await inEach(stores, "k"), ["a", "a", "a"]);
  await store.set("k", bytes("bb"));
  assert.deepEqual(await inEach(stores, "k"), [undefined, undefined, "bb"]);
});

test("a write behind does not hold its caller, and a delete cannot overtake it", async () => {
  const [back, slow] = [faulty(), gate()];
  const store = tiered([memoryStore(), { store: back, write: "behind" }]);
  back.before = (method) => method === "set" && slow.promise;
  await store.set("k", bytes("a"));
  const deleting = store.delete("k");
  slow.resolve();
  await deleting;
  assert.deepEqual(await inEach([store, back.inner], "k"), [undefined, undefined]);
});

test("a slow read does not copy back what was deleted meanwhile", async () => {
  const [front, slow] = [memoryStore(), gate()];
  let asked;
  const store = tiered([front, { ...memoryStore(), get: () => (asked = true, slow.promise) }]);
  const reading = store.get("k");
  await until(() => asked);
  await store.delete("k");
  slow.resolve({ value: bytes("old") });
  await reading;
  assert.equal(await front.get("k"), undefined);
});

test("a failing or hanging tier is skipped and reported, and not believed when it returns", async () => {
  const [front, back, errors] = [faulty(), faulty(), []];
  const store = tiered([{ store: front, timeout: "50ms" }, back], {
    onError: (error, tier) => errors.push([tier, error.message]),
  });
  await store.set("k", bytes("old"));
  front.before = fail;
  await store.set("k", bytes("new"));
  assert.deepEqual(errors, [[0, "tier down"]]);
  front.before = () => {};
  assert.equal(await textIn(store, "k"), "new");

  front.before = () => gate().promise;
  assert.deepEqual([await textIn(store, "k"), await textIn(store, "k")], ["new", "new"]);
  back.before = fail;
  await assert.rejects(store.set("k", bytes("lost")), {
    code: "TIMEOUT",
    message: /no answer/,
  });
});

test("an invalidation that a tier missed is not called shared, and is sent again", async (scope) => {
  const [back, source] = [faulty(), origin()];
  const define = () =>
    open(scope).cache(source, {
      name: "f",
      ttl: "1h",
      store: tiered([memoryStore(), back], { onError() {} }),
    });
  const f = define();
  await f();
  back.before = fail;
  assert.deepEqual(await f.invalidate(), { shared: false });
  back.before = () => {};
  await until(async () => !await back.inner.get("lastgood:default:mark:name:f:x"));
  assert.equal(await define()(), 2);
});

test("fanout fills in order, moves what outgrows its place, and counts what was there before", async () => {
  const stores = [memoryStore(), memoryStore()];
  const create = () => fanout(stores.map((store) => ({ store, maxBytes: 4 })));
  const store = create();
  await Promise.all([..."abc"].map((key) => store.set(key, bytes(key + key))));
  assert.deepEqual([await inEach(stores, "b"), await inEach(stores, "c")], [["bb", undefined], [
    undefined,
    "cc",
  ]]);
  await assert.rejects(create().set("d", bytes("ddd")), { code: "TOO_LARGE" });
  await store.delete("c");
  await store.set("a", bytes("aaa"));
  assert.deepEqual(await inEach([store, ...stores], "a"), ["aaa", undefined, "aaa"]);
});

test("contentStore takes bytes, files and streams, and checks what it reads", async (scope) => {
  const [inner, file] = [memoryStore(), join(scope.directory(), "abc")];
  const store = contentStore(inner, { maxBytes: 1000 });
  const key = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
  writeFileSync(file, "abc");
  const keys = [
    await store.put(bytes("abc")),
    await store.putFile(file),
    await store.put(new Blob(["a", "bc"]).stream(), { ttlMs: 5 }),
  ];
  assert.deepEqual([keys, await inner.get(key)], [[key, key, key], { value: bytes("abc") }]);
  await inner.set(key, bytes("abd"));
  await assert.rejects(store.get(key), { code: "DAMAGED" });
  assert.deepEqual(await store.get(await store.put(new Blob(["abc"]))), bytes("abc"));
  await assert.rejects(
    store.put(new ReadableStream({ pull: (to) => to.enqueue(bytes("endless")) })),
    { code: "TOO_LARGE" },
  );
  await assert.rejects(store.putFile(`${file}.missing`), /ENOENT/);
});

test("skipUnchanged writes only new bytes or a new life", async () => {
  const inner = faulty();
  let writes = 0;
  inner.before = (method) => writes += method === "set";
  const store = skipUnchanged(inner);
  const counts = [];
  for (const [text, ttlMs] of [["a"], ["a"], ["b"], ["b", 60_000], ["b", 60_000], ["b", 600_000]]) {
    await store.set("k", bytes(text), { ttlMs });
    counts.push(writes);
  }
  assert.deepEqual(counts, [1, 1, 2, 3, 3, 4]);
});
