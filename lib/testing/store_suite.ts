import { types } from "node:util";
import assert from "node:assert/strict";
import { randomBytes, randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { sameBytes } from "../base/buffer.ts";
import type { Store } from "../stores/store.ts";

/** One test of the suite, for any test runner. */
export interface StoreCase {
  /** What the store must do, as a title for the test. */
  name: string;
  /** Rejects if the store fails it. */
  run(): Promise<void>;
}

/** `key` puts a name under a prefix of the case's own. */
type Case = (store: Store, key: (name: string) => string) => Promise<void>;

const ONE = new Uint8Array([1]);
const TWO = new Uint8Array([2, 2]);
const DAY_MS = 86_400_000;
const AWKWARD_NAMES = [
  ...[
    "a",
    "A",
    "a ",
    "a/b",
    "a//b",
    "a\\b",
    "../a",
    ".",
    "..",
    "a%2Fb",
    "a~2Fb",
    "a+b",
    "a?b#c&d=e",
    "*",
    "[a]",
    "_",
    "%",
  ],
  ...[
    "'; DROP TABLE x; --",
    '"',
    "<a>&amp;",
    "a\r\nb",
    "\0",
    "\u00e9",
    "e\u0301",
    "😀",
    "\ud800",
    "\ud801",
    "__proto__",
  ],
  ...["x".repeat(4000) + "1", "x".repeat(4000) + "2"],
];

const CASES: Record<string, Case> = {
  async "sets, replaces and deletes"(store, key) {
    await holds(store, key("a"), undefined);
    await store.delete(key("a"));
    for (const value of [ONE, TWO]) {
      await store.set(key("a"), value);
      await holds(store, key("a"), value);
    }
    await store.delete(key("a"));
    await holds(store, key("a"), undefined);
  },

  async "keeps any bytes: none, every value, part of a buffer, 200 KB"(store, key) {
    const every = Uint8Array.from({ length: 256 }, (_, i) => i);
    for (const value of [new Uint8Array(), every, every.subarray(10, 20), randomBytes(200_000)]) {
      await store.set(key("a"), value);
      await holds(store, key("a"), value);
    }
  },

  async "shares no memory with its callers"(store, key) {
    const value = TWO.slice();
    await store.set(key("a"), value);
    value.fill(0);
    (await store.get(key("a")))!.value.fill(0);
    await holds(store, key("a"), TWO);
  },

  async "keeps any two keys apart"(store, key) {
    for (const [i, name] of AWKWARD_NAMES.entries()) {
      await store.set(key(name), new Uint8Array([i]));
    }
    for (const [i, name] of AWKWARD_NAMES.entries()) {
      await holds(store, key(name), new Uint8Array([i]));
    }
  },

  async "tells how long an entry has left, and forgets that when it is replaced"(store, key) {
    for (const ttlMs of [60_000, 90 * DAY_MS]) {
      await store.set(key("a"), ONE, { ttlMs });
      const left = (await store.get(key("a")))?.ttlMs;
      assert.ok(left && left <= ttlMs && left > ttlMs - 30_000, `${left} ms left of ${ttlMs}`);
    }
    await store.set(key("a"), ONE);
    assert.equal((await store.get(key("a")))!.ttlMs, undefined);
  },

  async "never returns an entry that has expired"(store, key) {
    await store.set(key("a"), ONE, { ttlMs: 100 });
    await sleep(120);
    await holds(store, key("a"), undefined);
  },

  async "purge, if offered, leaves what has not expired"(store, key) {
    if (!store.purge) return;
    await store.set(key("expired"), new Uint8Array(5000), { ttlMs: 20 });
    await store.set(key("lasting"), ONE, { ttlMs: 60_000 });
    await store.set(key("endless"), ONE);
    await sleep(40);
    await store.purge();
    await holds(store, key("expired"), undefined);
    for (const name of ["lasting", "endless"]) await holds(store, key(name), ONE);
  },

  async "never mixes writes that overlap"(store, key) {
    const values = [1, 2, 3, 4].map((n) => new Uint8Array(20_000 * n).fill(n));
    await store.set(key("a"), values[0]);
    await Promise.all(values.map(async (value) => {
      await store.set(key("a"), value);
      const found = await store.get(key("a"));
      assert.ok(
        values.some((each) => sameBytes(each, found?.value)),
        "read none of the values whole",
      );
    }));
  },

  async "takes a signal"(store, key) {
    const { signal } = new AbortController();
    await store.set(key("a"), ONE, { signal });
    assert.ok(await store.get(key("a"), { signal }));
    await store.delete(key("a"), { signal });
  },

  async "setIfAbsent, if offered, lets one caller win, also over an expired entry"(store, key) {
    if (!store.setIfAbsent) return;
    await store.set(key("expired"), ONE, { ttlMs: 20 });
    await sleep(40);
    for (const name of ["new", "expired"]) {
      const wins = await Promise.all(
        [0, 1, 2, 3, 4].map((n) => store.setIfAbsent!(key(name), new Uint8Array([n]))),
      );
      assert.equal(wins.filter(Boolean).length, 1);
      await holds(store, key(name), new Uint8Array([wins.indexOf(true)]));
    }
  },

  async "clear, if offered, takes its prefix literally"(store, key) {
    if (!store.clear) return;
    const long = "x".repeat(300);
    const prefixes = ["a%", "a_", "a*", "a?", "a[b]", "a/", "a-", "C", `${long}1`];
    const others = ["a", "ab", "ab1", "c1", `${long}2`];
    for (const name of [...prefixes, ...prefixes.map((prefix) => `${prefix}1`), ...others]) {
      await store.set(key(name), ONE);
    }
    for (const prefix of prefixes) {
      await store.clear(key(prefix));
      for (const name of [prefix, `${prefix}1`]) await holds(store, key(name), undefined);
    }
    for (const name of others) await holds(store, key(name), ONE);
  },
};

/**
 * What lastgood expects of a store. Each case calls `create`, works under a random prefix, deletes its
 * keys, and closes the store.
 *
 * ```ts
 * for (const { name, run } of storeSuite(() => myStore())) test(name, run);
 * ```
 */
export function storeSuite(create: () => Store | Promise<Store>): StoreCase[] {
  return Object.entries(CASES).map(([name, check]) => ({
    name,
    async run() {
      const store = await create();
      const prefix = `suite:${randomUUID()}:`;
      const used = new Set<string>();
      try {
        await check(store, (name) => (used.add(prefix + name), prefix + name));
        for (const key of used) await store.delete(key);
      } finally {
        await store.close?.();
      }
    },
  }));
}

async function holds(store: Store, key: string, expected: Uint8Array | undefined): Promise<void> {
  const found = await store.get(key);
  const right = expected
    ? types.isUint8Array(found?.value) && sameBytes(found.value, expected)
    : found === undefined;
  assert.ok(
    right,
    `${JSON.stringify(key.slice(43, 100))} should hold ${
      expected ? "what was written" : "nothing"
    }`,
  );
}
