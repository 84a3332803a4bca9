import assert from "node:assert/strict";
import { chmodSync, readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { DatabaseSync } from "node:sqlite";
import {
  fileStore,
  memoryStore,
  nullStore,
  sqliteStore,
  storeFromUrl,
} from "../../lib/stores/mod.ts";
import { storeSuite } from "../../lib/testing/mod.ts";
import { optionsFromEnv } from "../../mod.ts";
import { startAgent } from "../support/agent.js";
import { OTHER, RUN, SAME } from "../support/process.js";
import { open, openFake, origin } from "../support/services.js";
import { failureOf, gate, test, until } from "../support/test.js";
import { bytes, conforms, textIn } from "./conformance.js";

const TABLE = 'a"; DROP TABLE b; --';

conforms("memoryStore", () => {
  const store = memoryStore();
  return () => ({ ...store, close() {} });
});
conforms("fileStore", (scope) => fileStore.bind(null, join(scope.directory(), "new"), undefined));
conforms(
  "sqliteStore",
  (scope) => sqliteStore.bind(null, join(scope.directory(), "new/a.db"), { table: TABLE }),
);

async function startUser(scope, runtime, url) {
  const agent = await startAgent(scope, runtime);
  await agent.run(
    async (c, url) =>
      void (c.store = (await c.import("../../lib/stores/mod.ts")).storeFromUrl(url)),
    url,
  );
  return agent;
}

test("the suite fails a store that breaks a rule", async () => {
  const broken = [
    (store) => ({ set: (key, value) => store.set(key, value) }),
    (store) => ({ set: (key, ...rest) => store.set(key.toLowerCase(), ...rest) }),
    (store) => ({ clear: () => store.clear("") }),
    (store) => ({
      setIfAbsent: async (key, value) => !await store.get(key) && !await store.set(key, value),
    }),
  ];
  for (const flaw of broken) {
    const cases = storeSuite(() => ((store) => ({ ...store, ...flaw(store) }))(memoryStore()));
    await assert.rejects(Promise.all(cases.map(({ run }) => run())), { code: "ERR_ASSERTION" });
  }
});

test("nullStore keeps nothing, and a cache in front of it still has its memory", async (scope) => {
  const store = nullStore();
  await store.set("a", bytes("x"));
  const f = open(scope).cache(origin(), { name: "f", ttl: "1h", store });
  assert.deepEqual([await store.get("a"), await f(), await f()], [undefined, 1, 1]);
});

test("memoryStore drops the least recently used past its limit", async () => {
  const store = memoryStore({ maxBytes: 2 });
  for (const key of "abac") await store.get(key) ?? await store.set(key, bytes(key));
  assert.deepEqual(await Promise.all([..."abc"].map((key) => textIn(store, key))), [
    "a",
    undefined,
    "c",
  ]);
});

for (const url of ["file:DIR", "sqlite:DIR/a.db"]) {
  test(`two processes share ${url}, and a kill mid-write leaves whole values`, async (scope) => {
    const place = url.replace("DIR", scope.directory());
    const users = await Promise.all(
      [SAME, OTHER].map((runtime) => startUser(scope, runtime, place)),
    );
    const churn = async ({ store, emit }, fill, rounds) => {
      for (let round = 0; round !== rounds; round++) {
        await store.set("k", new Uint8Array(300_000).fill(fill));
        const { value } = await store.get("k");
        if (value.length !== 300_000 || value[0] !== value.at(-1)) throw new Error("torn");
        emit("round");
      }
    };
    const endless = failureOf(users[0].run(churn, 1));
    await users[0].saw("round");
    await users[1].run(churn, 2, 30);
    await users[0].kill();
    assert.match((await endless).message, /agent ended/);
    assert.equal(
      await users[1].run(async ({ store }) => (await store.get("k")).value.length),
      300_000,
    );
  });
}

test("on a full or read-only disk a write fails, and the old value stays", async (scope) => {
  const directory = scope.directory();
  await fileStore(directory).set("k", bytes("old"));
  const full = ["sh", "-c", 'trap "" XFSZ; ulimit -f 40000; exec "$@"', "sh", ...RUN[SAME]];
  // Root may write anywhere, unless it gives that up.
  const readOnly = [
    ...process.getuid() === 0 ? ["setpriv", "--bounding-set=-dac_override"] : [],
    ...RUN[SAME],
  ];
  scope.defer(() => chmodSync(directory, 0o700));
  for (
    const [command, mode, message] of [[full, 0o700, /EFBIG|too large/], [
      readOnly,
      0o500,
      /EACCES|denied/,
    ]]
  ) {
    chmodSync(directory, mode);
    const user = await startUser(scope, command, `file://${directory}`);
    await assert.rejects(user.run(({ store }) => store.set("k", new Uint8Array(50e6))), {
      code: "UNAVAILABLE",
      message,
    });
    assert.deepEqual([await textIn(fileStore(directory), "k"), readdirSync(directory).length], [
      "old",
      1,
    ]);
  }
});

test("expired files and rows are purged without being asked for", async (scope) => {
  const [directory, file] = [scope.directory(), join(scope.directory(), "a.db")];
  for (const store of [fileStore(directory), sqliteStore(file)]) {
    scope.defer(store.close);
    await store.set("kept", bytes("x"));
    await store.set("brief", bytes("x"), { ttlMs: 10 });
  }
  const database = new DatabaseSync(file);
  scope.defer(() => database.close());
  await until(() =>
    readdirSync(directory).length === 1 &&
    database.prepare("SELECT 1 FROM lastgood").all().length === 1
  );
});

test("a store that hangs costs one call one timeout, and is used again once it answers", async (scope) => {
  const { cache, clock } = openFake(scope);
  const inner = memoryStore();
  let hang = gate().promise;
  const f = cache(origin(), {
    name: "f",
    ttl: "1h",
    store: { ...inner, get: (key) => hang ?? inner.get(key) },
  });
  const first = f(1);
  await clock.advance("500ms");
  assert.deepEqual([await first, await f(2), await f.invalidate(2)], [1, 2, { shared: false }]);
  await clock.advance("5s");
  assert.equal(await f(3), 3);
  hang = undefined;
  await clock.advance("2s");
  await f(4);
  assert.ok(await inner.get("lastgood:default:cache:f::n4"));
});

test("a tag that is invalidated before its cache is defined still counts", async (scope) => {
  const [store, source] = [memoryStore(), origin()];
  const define = ({ cache }) => cache(source, { name: "f", ttl: "1h", store, tags: ["t"] });
  await define(open(scope))();
  const restarted = open(scope);
  await restarted.cache.invalidateTags(["t"]);
  assert.equal(await define(restarted)(), 2);
});

test("URLs name stores, also in the environment, and bad ones are refused unseen", async (scope) => {
  const directory = scope.directory();
  await storeFromUrl(` FILE://${directory}/a%20b\n`).set("k", bytes("x"));
  const { snapshots } = optionsFromEnv({
    LASTGOOD_EMBEDDED: "1",
    LASTGOOD_SNAPSHOTS: `file:${directory}/a b`,
  });
  assert.equal(await textIn(snapshots, "k"), "x");
  for (const url of ["memory:", "null:", "sqlite::memory:"]) {
    assert.equal(await storeFromUrl(url).get("k"), undefined);
  }
  for (
    const url of [
      "hunter2",
      "ftp://a:hunter2@b",
      "file:",
      "redis://:hunter2@",
      "postgres:hunter2",
      "http://",
      "s3://a:hun/ter2@b",
      "s3://b?secret=hunter2",
    ]
  ) {
    assert.throws(
      () => storeFromUrl(url),
      ({ name, message }) => name === "TypeError" && !/ter2/.test(message),
      url,
    );
  }
});

test("a purge does not delete what its own store has just written", async (scope) => {
  const store = fileStore(scope.directory());
  scope.defer(store.close);
  for (let i = 0; i < 150; i++) {
    await store.set("k", Uint8Array.of(0), { ttlMs: 1 });
    await until(async () => !await store.get("k"));
    const purgeLater = async () => {
      for (let turn = 0; turn < i % 10; turn++) await store.size();
      await store.purge();
    };
    await Promise.all([store.set("k", Uint8Array.of(1)), purgeLater()]);
    assert.ok(await store.get("k"));
  }
});

test("fileStore gives its files the mode, whatever the umask", async (scope) => {
  for (const [mode, ofDirectories] of [[0o600, 0o700], [0o660, 0o770], [0o666, 0o777]]) {
    const directory = join(scope.directory(), "new", "deeper");
    await fileStore(directory, { mode }).set("k", bytes("v"));
    const [file] = readdirSync(directory);
    assert.equal(statSync(join(directory, file)).mode & 0o777, mode);
    for (const made of [directory, join(directory, "..")]) {
      assert.equal(statSync(made).mode & 0o777, ofDirectories);
    }
    assert.equal(statSync(join(directory, "../..")).mode & 0o777, 0o700);
  }
  const parent = scope.directory();
  chmodSync(parent, 0o2770);
  await fileStore(join(parent, "new"), { mode: 0o660 }).set("k", bytes("v"));
  // Only some systems pass the group's bit on to a new directory.
  if (process.platform === "linux" && statSync(parent).mode & 0o2000) {
    assert.equal(statSync(join(parent, "new")).mode & 0o7777, 0o2770);
  }
  for (const mode of [600, 644, 400, 440, "600", 0o400]) {
    assert.throws(() => fileStore("x", { mode }), /mode.*octal/);
  }
  assert.throws(() => fileStore("x", 0o600), /options/);
  assert.equal(["a", "b"].map(fileStore).length, 2);
});
