// When a source's checkpoint is set, and when it is not trusted.
import assert from "node:assert/strict";
import { csv } from "../../lib/formats/mod.ts";
import { defineTable, fromUrl } from "../../mod.ts";
import { startRawOrigin } from "../support/http.js";
import { startRedis } from "../support/redis.js";
import { contract, open, openFake } from "../support/services.js";
import { MANUAL } from "../support/sources.js";
import { test, until } from "../support/test.js";

const parse = csv({ columns: { id: "integer" } });
const ids = (count) => `id\n${Array.from({ length: count }, (_, i) => i).join("\n")}\n`;

contract(
  "rows stream into a table, and a bad end stores neither them nor the checkpoint",
  async (open, scope) => {
    const origin = await startRawOrigin(scope, () => ({ headers: { etag: '"1"' }, body: ids(1) }));
    let seen = 0;
    const table = defineTable("t", { key: ({ id }) => (seen = id) });
    const mirror = open().bg.load(table, fromUrl(origin.url, { parse }), MANUAL);
    await mirror.refresh();

    for (const end of [(socket) => socket.end("x\n"), (socket) => socket.destroy()]) {
      const text = ids(30_000);
      seen = 0;
      origin.answer = () => ({
        headers: { etag: '"2"', "content-length": text.length + 2 },
        open: (socket) => (socket.write(text), until(() => seen > 20_000).then(() => end(socket))),
      });
      await assert.rejects(mirror.refresh(), /line 30002, column 1|cut short/);
      assert.equal(origin.requests.at(-1).headers["if-none-match"], '"1"');
      assert.equal(mirror.get().size, 1);
    }
  },
);

test("a loader that wraps a source gets an array, also for a table", async (scope) => {
  const origin = await startRawOrigin(scope, () => ({ body: ids(4) }));
  const source = fromUrl(origin.url, { parse });
  const odd = async (context) => (await source(context)).filter(({ id }) => id % 2);
  const mirror = await open(scope).bg.load(defineTable("t", { key: "id" }), odd, { every: "1h" })
    .ready();
  assert.deepEqual([...mirror.get().keys()], [1, 3]);
});

test("a restart with another URL loads at once, and one with the same URL does not", async (scope) => {
  const redis = (await startRedis(scope)).url;
  const origin = await startRawOrigin(scope, ({ path }) => ({ body: JSON.stringify(path) }));
  for (const path of ["/a", "/a", "/b"]) {
    const { bg, close } = open(scope, { redis });
    const mirror = bg.load("k", fromUrl(origin.url + path), { every: "1d" });
    await until(async () => mirror.get() === path && (await bg.status())[0].writers === 1);
    await close();
  }
  assert.deepEqual(origin.requests.map(({ path }) => path), ["/a", "/b"]);
});

test("a source that wrongly answers 304 is loaded in full after a day", async (scope) => {
  let n = 0;
  const origin = await startRawOrigin(
    scope,
    ({ headers }) =>
      headers["if-none-match"] ? { status: 304 } : { headers: { etag: '"x"' }, body: `${++n}` },
  );
  for (
    const [fullEvery, expected] of [[undefined, [1, 1, 2, 2]], ["30h", [1, 1, 1, 2]], [Infinity, [
      1,
      1,
      1,
      1,
    ]]]
  ) {
    const { bg, clock } = openFake(scope, { lease: "1h" });
    const mirror = bg.load("k", fromUrl(origin.url), { ...MANUAL, fullEvery });
    const values = [];
    for (n = 0; values.length < 4; await clock.advance("13h")) {
      await mirror.refresh();
      values.push(mirror.get());
    }
    assert.deepEqual(values, expected);
    await mirror.close();
  }
});

test("fullEvery counts across the fleet, and only loads that were accepted", async (scope) => {
  const redis = (await startRedis(scope)).url;
  const loads = [];
  let fails = 1;
  const loader = ({ checkpoint, setCheckpoint }) => {
    loads.push({ isFull: !checkpoint, at: Date.now() });
    if (!checkpoint && loads.length > 1 && fails-- > 0) throw new Error("down");
    setCheckpoint("cursor");
    return 1;
  };
  const writers = [0, 1].map(() =>
    open(scope, { redis }).bg.write("k", loader, { ...MANUAL, fullEvery: "2s" })
  );
  await until(async () => {
    await writers[loads.length % 2].refresh().catch(() => {});
    return loads.length > 3 && !loads.at(-1).isFull && loads.at(-2).isFull;
  });
  const full = loads.filter(({ isFull }) => isFull);
  assert.equal(full.length, 3);
  assert.ok(full[1].at - full[0].at > 1900);
  assert.equal(loads.indexOf(full[2]), loads.indexOf(full[1]) + 1);
});
