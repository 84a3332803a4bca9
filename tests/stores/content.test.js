import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { contentStore, fileStore, memoryStore } from "../../lib/stores/mod.ts";
import { releaseTest, unpackRelease } from "../support/release.js";
import { test } from "../support/test.js";

const MIB = 1024 * 1024;
const ANY_SIZE = { maxBytes: Infinity };

/** Fills one buffer again and again, as some sources do. */
async function* source(bytes, failAt = Infinity) {
  const buffer = new Uint8Array(MIB - 7);
  for (let at = 0, n = 0; at < bytes; at += buffer.length) {
    if (at > failAt) throw new Error("cut");
    yield buffer.fill(++n).subarray(0, bytes - at);
  }
}

async function hashOf(chunks) {
  const hash = createHash("sha256");
  for await (const chunk of chunks) hash.update(chunk);
  return hash.digest("hex");
}

/** A memory store that lists its keys. */
function listed() {
  const inner = memoryStore();
  const keys = new Set();
  return {
    keys,
    get: inner.get,
    set: (key, ...rest) => (keys.add(key), inner.set(key, ...rest)),
    delete: (key) => (keys.delete(key), inner.delete(key)),
  };
}

test("content up to 64 MiB is one entry, and larger content is parts under its whole hash", async (scope) => {
  const inner = listed();
  const files = contentStore(inner, ANY_SIZE);
  const path = join(scope.directory(), "out");
  for (const [size, entries] of [[0, 1], [64 * MIB, 1], [64 * MIB + 1, 10]]) {
    const key = await files.put(source(size));
    assert.equal(key, await hashOf(source(size)));
    assert.deepEqual([inner.keys.size, inner.keys.has(key)], [entries, entries === 1]);
    assert.equal(await hashOf(await files.stream(key)), key);
    assert.equal((await files.get(key)).length, size);
    assert.equal(await files.getFile(key, path), true);
    assert.deepEqual([await files.putFile(path), inner.keys.size], [key, entries]);
    await files.delete(key);
    assert.deepEqual([inner.keys.size, await files.stream(key), await files.getFile(key, path)], [
      0,
      undefined,
      false,
    ]);
  }
});

test("a put that fails leaves nothing, and damage is an error until the next put", async (scope) => {
  const inner = listed();
  const files = contentStore(inner, { maxBytes: 80 * MIB });
  await assert.rejects(files.put(source(80 * MIB, 75 * MIB)), /cut/);
  await assert.rejects(files.put(source(81 * MIB)), { code: "TOO_LARGE" });
  assert.equal(inner.keys.size, 0);

  const directory = scope.directory();
  writeFileSync(join(directory, "out"), "old");
  const key = await files.put(source(65 * MIB));
  const part = () => [...inner.keys].find((name) => name.endsWith(":8"));
  for (const damage of [() => inner.set(part(), new Uint8Array(MIB)), () => inner.delete(part())]) {
    await damage();
    await assert.rejects(files.getFile(key, join(directory, "out")), { code: "DAMAGED" });
    await files.put(source(65 * MIB));
    assert.deepEqual([await hashOf(await files.stream(key)), inner.keys.size], [key, 10]);
  }
  assert.deepEqual([readdirSync(directory), readFileSync(join(directory, "out"), "utf8")], [
    ["out"],
    "old",
  ]);
  await inner.set(`parts:${"0".repeat(64)}`, (await inner.get(`parts:${key}`)).value);
  await assert.rejects(files.get("0".repeat(64)), { code: "DAMAGED" });
});

test("large content keeps its longer life, and a reader outlasts its replacement", async () => {
  const inner = listed();
  const files = contentStore(inner, ANY_SIZE);
  const key = await files.put(source(65 * MIB), { ttlMs: 60_000 });
  const reading = await files.stream(key);
  await files.put(source(65 * MIB));
  await files.put(source(65 * MIB), { ttlMs: 1000 });
  assert.equal(await hashOf(reading), key);
  for (const name of inner.keys) assert.equal((await inner.get(name)).ttlMs, undefined);
});

releaseTest("large content that release 0.1.0 stored still opens", async (scope) => {
  const unpacked = await unpackRelease(scope, "0.1.0", "lib");
  const released = await import(join(unpacked, "lib/stores/mod.ts"));
  const directory = scope.directory();
  const old = released.contentStore(released.fileStore(directory), ANY_SIZE);
  const files = contentStore(fileStore(directory));
  const key = await old.put(source(65 * MIB));
  assert.equal(await hashOf(await files.stream(key)), key);
  assert.equal(String(Buffer.from(await old.get(await files.put(Buffer.from("abc"))))), "abc");
});

test("a put with a ttl does not shorten the life of content that is put for good", async (scope) => {
  for (const inner of [memoryStore(), fileStore(scope.directory())]) {
    const files = contentStore(inner);
    for (let i = 0; i < 20; i++) {
      const bytes = Uint8Array.of(i);
      const [key] = await Promise.all([files.put(bytes), files.put(bytes, { ttlMs: 60_000 })]);
      assert.equal((await inner.get(key)).ttlMs, undefined);
    }
  }
  const inner = memoryStore();
  const key = await contentStore(inner).put(Uint8Array.of(1));
  const flaky = contentStore({ ...inner, get: () => Promise.reject(new Error("down")) });
  await assert.rejects(flaky.put(Uint8Array.of(1), { ttlMs: 60_000 }), /down/);
  assert.equal((await inner.get(key)).ttlMs, undefined);
});

test("a put from a stream that stalls ends with its signal", async () => {
  const controller = new AbortController();
  const stalled = new ReadableStream({ pull: () => controller.abort(new Error("enough")) }, {
    highWaterMark: 0,
  });
  const { signal } = controller;
  await assert.rejects(contentStore(memoryStore()).put(stalled, { signal }), /enough/);
});

test("a delete that fails halfway can be finished", async () => {
  const inner = listed();
  const key = await contentStore(inner, ANY_SIZE).put(source(65 * MIB));
  const failing = (key) =>
    key.endsWith(":3") ? Promise.reject(new Error("cut")) : inner.delete(key);
  await assert.rejects(contentStore({ ...inner, delete: failing }).delete(key), /cut/);
  await contentStore(inner).delete(key);
  assert.deepEqual([...inner.keys], []);
});
