// fromUrl gives the right content or fails. node.test.js runs this file on Node too.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { once } from "node:events";
import { brotliCompressSync, deflateRawSync, deflateSync, gzipSync } from "node:zlib";
import express from "express";
import { zipSync } from "fflate";
import { exchange } from "../../lib/base/fetching.ts";
import { csv, lines, ndjson } from "../../lib/formats/mod.ts";
import { httpStore } from "../../lib/stores/mod.ts";
import { defineTable, fromUrl } from "../../mod.ts";
import { startRawOrigin } from "../support/http.js";
import { open } from "../support/services.js";
import { behindUrl, MANUAL } from "../support/sources.js";
import { failureOf, test, until } from "../support/test.js";

const ITEMS = Array.from({ length: 3000 }, (_, i) => `item-${Math.sin(i)}`);
const TEXT = ITEMS.join("\n");
const twoMembers = (text) =>
  Buffer.concat([gzipSync(text.slice(0, 999)), gzipSync(text.slice(999))]);
const zipOf = (files, options) =>
  Buffer.from(
    zipSync(
      Object.fromEntries(
        Object.entries(files).map(([name, text]) => [name, new Uint8Array(Buffer.from(text))]),
      ),
      options,
    ),
  );
const ownLines = async (response) => (await response.text()).split("\n");

test("a compressed body is whole, or fails the load", async (scope) => {
  const CODINGS = [
    ["gzip", gzipSync],
    ["x-gzip", gzipSync],
    ["GZIP", twoMembers],
    ["deflate", deflateSync],
    ["deflate", deflateRawSync],
    ["br", brotliCompressSync],
    ["gzip, br", (text) => brotliCompressSync(gzipSync(text))],
  ];
  for (const parse of [ownLines, lines()]) {
    const { load, origin } = await behindUrl(scope, { parse });
    for (const [coding, compress] of CODINGS) {
      const [body, headers] = [compress(TEXT), { "content-encoding": coding }];
      assert.deepEqual(await load({ headers, body }), ITEMS, coding);
      for (const length of [1, body.length >> 1, body.length - 1]) {
        await assert.rejects(
          load({ headers, body: body.subarray(0, length) }),
          /cut short/,
          `${coding} ${length}`,
        );
      }
    }
    assert.deepEqual(await load({ headers: { "content-encoding": "utf-8" }, body: "a" }), ["a"]);
    assert.match(origin.requests[0].headers["accept-encoding"], /gzip/);
  }
  for (const [coding, compress] of CODINGS) {
    const { load } = await behindUrl(scope);
    const [body, headers] = [compress(JSON.stringify(ITEMS)), { "content-encoding": coding }];
    assert.deepEqual(await load({ headers, body }), ITEMS, coding);
    await assert.rejects(load({ headers, body: body.subarray(0, -1) }), /cut short/, coding);
  }
});

test("gzip and zip files are unpacked, but not for a parse of your own", async (scope) => {
  const { load } = await behindUrl(scope, { parse: lines() });
  const zip = zipOf({ "a.txt": TEXT, "__MACOSX/._a.txt": "x" });
  const stored = zipOf({ "a.txt": TEXT }, { level: 0 });
  for (const body of [gzipSync(TEXT), twoMembers(TEXT), zip, stored]) {
    assert.deepEqual(await load({ body }), ITEMS);
    await assert.rejects(load({ body: body.subarray(0, -5) }), /cut short/);
    const flipped = Buffer.from(body);
    flipped[body.length >> 1] ^= 1;
    await assert.rejects(load({ body: flipped }), { code: "LOAD_FAILED" });
  }
  assert.deepEqual(await (await behindUrl(scope)).load({ body: gzipSync("[1]") }), [1]);
  const own = await behindUrl(scope, {
    parse: async (response) => (await response.arrayBuffer()).byteLength,
  });
  assert.equal(await own.load({ body: zip }), zip.length);

  const several = { body: zipOf({ "readme.txt": "hello", "2030/data.txt": "a\nb" }) };
  const entry = async (entry) => (await behindUrl(scope, { parse: lines(), entry })).load(several);
  await assert.rejects(entry(), /several files.*option entry.*"readme.txt", "2030\/data.txt"/);
  await assert.rejects(entry("other"), /no file named "other"/);
  assert.deepEqual(await entry("data.txt"), ["a", "b"]);
});

test("what unpacks past the limit, or never ends, is refused", async (scope) => {
  const blank = Buffer.alloc(50e6, "\n");
  const { load } = await behindUrl(scope, { parse: lines(), maxBytes: 1e6 });
  const lying = zipOf({ a: blank });
  lying.writeUInt32LE(10, lying.lastIndexOf("PK\x01\x02") + 24);
  await assert.rejects(load({ body: lying }), /damaged/);
  for (const body of [gzipSync(blank), zipOf({ a: blank })]) {
    await assert.rejects(load({ body }), { code: "TOO_LARGE", message: /past maxBytes/ });
  }

  const dataset = defineTable("t", { key: "a" });
  for (
    const [parse, start, more] of [[lines(), "a\n", "x"], [ndjson(), "", "1"], [
      csv(),
      'a,b\n1,"',
      "x\n",
    ]]
  ) {
    const endless = (socket) =>
      socket.write(more.repeat(30_000), (error) => error || endless(socket));
    const source = await behindUrl(scope, { parse }, { dataset: start === "a\n" ? "k" : dataset });
    await assert.rejects(
      source.load({ open: (socket) => (socket.write(start), endless(socket)) }),
      {
        code: "TOO_LARGE",
        message: /line \d is longer than/,
      },
    );
  }
});

test("an integer that a double cannot hold is exact, or is named", async (scope) => {
  const body =
    '{"list":[{"id":1234567890123456789,"s":"1234567890123456789"}],"x":1e400,"f":0.12345678901234567890}';
  const text = await (await behindUrl(scope, { largeIntegers: "text" })).load({ body });
  assert.deepEqual([text.list[0].id, text.x, text.f], [
    "1234567890123456789",
    "1e400",
    0.12345678901234568,
  ]);
  const big = await (await behindUrl(scope, { largeIntegers: "bigint" })).load({ body });
  assert.deepEqual([big.list[0], big.x], [
    { id: 1234567890123456789n, s: "1234567890123456789" },
    10n ** 400n,
  ]);

  const plain = await behindUrl(scope);
  await plain.load({ body });
  assert.match(
    plain.events("writer:warning")[0].error.message,
    /value\.list\[0\]\.id.*largeIntegers/,
  );
  await assert.rejects(
    (await behindUrl(scope, { parse: ndjson() })).load({ body: `1\n${body}` }),
    /line 2.*largeIntegers/,
  );
  const rows = await (await behindUrl(scope, { parse: ndjson(), largeIntegers: "bigint" })).load({
    body: "-9007199254740993\nnull",
  });
  assert.deepEqual(rows, [-9007199254740993n, null]);

  await plain.bg.publish(defineTable("t", { key: "id" }), [{ id: 2 ** 60 }]);
  assert.match(plain.events("writer:warning")[1].error.message, /row's key/);
});

test("valid UTF-8 is read as UTF-8, whatever its label", async (scope) => {
  const { load } = await behindUrl(scope);
  const padding = " ".repeat(100_000);
  for (const charset of ["ISO-8859-1", "us-ascii", "binary"]) {
    const headers = { "content-type": `application/json; charset=${charset}` };
    assert.equal(await load({ headers, body: `${padding}"Zürich"` }), "Zürich");
    if (charset === "binary") continue;
    assert.equal(
      await load({ headers, body: Buffer.from(`${padding}"Genève"`, "latin1") }),
      "Genève",
    );
  }
  const legacy = { body: Buffer.from("a\nb\n\x80 5", "latin1") };
  await assert.rejects(
    (await behindUrl(scope, { parse: lines() })).load(legacy),
    /line 3 is not valid utf-8.*encoding/,
  );
  assert.equal(
    (await (await behindUrl(scope, { parse: lines(), encoding: "windows-1252" })).load(legacy))[2],
    "€ 5",
  );
});

test("a 202 or a 206 does not replace the value", async (scope) => {
  const { load, mirror, bg } = await behindUrl(scope);
  await load({ body: "[1]" });
  await assert.rejects(load({ status: 206, body: "[]" }), /206/);
  await assert.rejects(load({ status: 202, headers: { "retry-after": 600 }, body: "{}" }), /202/);
  assert.deepEqual(mirror.get(), [1]);
  await assert.rejects(bg.refresh("k", { ifOlderThan: 1 }), /202/);
});

test("validators go only to the URL that gave them, and a doubtful 304 is not believed", async (scope) => {
  const { load, origin } = await behindUrl(scope);
  const file = (to, headers, body, tagOf304) => (request) =>
    request.path !== to
      ? { status: 302, headers: { location: to } }
      : request.headers["if-none-match"] || request.headers["if-modified-since"]
      ? { status: 304, headers: tagOf304 && { etag: tagOf304 } }
      : { headers, body };
  assert.equal(await load(file("/a", { etag: '"1"' }, "1")), 1);
  assert.equal(await load(file("/a", { etag: '"1"' }, "0", 'W/"1"')), 1);
  assert.equal(await load(file("/b", { etag: '"1"' }, "2")), 2);
  assert.equal(await load(file("/b", { etag: '"3"' }, "3", '"3"')), 3);
  const future = { "last-modified": "Fri, 01 Jan 2100 00:00:00 GMT" };
  for (const n of [4, 5]) assert.equal(await load(file("/c", future, `${n}`)), n);
  assert.ok(
    origin.requests.every(({ path, headers }) => path !== "/" || !headers["if-none-match"]),
  );
});

test("Express answers 304", async (scope) => {
  const statuses = [];
  const server = express().get("/", (_, response) => statuses.push(response.json([1]).statusCode))
    .listen(0, "127.0.0.1");
  await once(server, "listening");
  scope.defer(() => void server.close().closeAllConnections());
  const writer = open(scope).bg.write(
    "k",
    fromUrl(`http://127.0.0.1:${server.address().port}`),
    MANUAL,
  );
  await writer.refresh();
  await writer.refresh();
  assert.deepEqual(statuses, [200, 304]);
});

test("a Location in raw UTF-8 is followed", async (scope) => {
  const { load, origin } = await behindUrl(scope);
  await load(({ path }) =>
    path === "/" ? { status: 302, headers: { location: "/données.json" } } : { body: "1" }
  );
  assert.equal(origin.requests[1].path, "/donn%C3%A9es.json");
});

test("a table's file may be larger than maxValueBytes", async (scope) => {
  const rows = ITEMS.map((id) => ({ id }));
  const service = { dataset: defineTable("t", { key: "id" }), maxValueBytes: 10_000 };
  assert.equal(
    (await (await behindUrl(scope, {}, service)).load({ body: JSON.stringify(rows) })).size,
    3000,
  );
  assert.equal(
    (await (await behindUrl(scope, { parse: csv() }, service)).load({ body: `id\n${TEXT}` })).size,
    3000,
  );
});

test("what is not JSON is told by line, column and cause, and never quoted", async (scope) => {
  const { load } = await behindUrl(scope);
  const CASES = [
    ['{\n  "SECRET": 1,\n}', /line 3, column 1: JSON allows no trailing comma/],
    ["[\r\n // SECRET\r\n1]", /line 2, column 2: JSON allows no comments/],
    ['{"SECRET": NaN}', /line 1, column 12: JSON has no NaN/],
    ['["SECRET", [1', /cut short at line 1, column 14/],
    ["id,SECRET\n1,2", /parse: csv\(\)/],
    ['{"SECRET":1}\n{"a":2}', /parse: ndjson\(\)/],
    ["SECRET\nb", /parse: lines\(\)/],
  ];
  for (const [body, message] of CASES) {
    const error = await failureOf(load({ body }));
    assert.match(error.message, message);
    assert.doesNotMatch(error.message, /SECRET/);
  }
});

test("a fetch of your own is used for each request", async (scope) => {
  const urls = [];
  const own = (url, init) => (urls.push(url), fetch(url, init));
  const { load, origin } = await behindUrl(scope, { fetch: own, parse: lines() });
  const answer = ({ path }) =>
    path === "/" ? { status: 302, headers: { location: "/a" } } : { body: "a" };
  assert.deepEqual(await load(answer), ["a"]);
  assert.deepEqual(urls, [`${origin.url}/`, `${origin.url}/a`]);
  const cut = gzipSync(TEXT).subarray(0, 9000);
  await assert.rejects(load({ headers: { "content-encoding": "gzip" }, body: cut }), /cut short/);
});

test("httpStore keeps its headers from another origin", async (scope) => {
  const other = await startRawOrigin(scope, () => ({ status: 404 }));
  const origin = await startRawOrigin(
    scope,
    () => ({ status: 307, headers: { location: other.url } }),
  );
  await httpStore(origin.url, { headers: { "x-api-key": "key" } }).get("a");
  assert.deepEqual([origin, other].map(({ requests }) => requests[0].headers["x-api-key"]), [
    "key",
    undefined,
  ]);
});

test(
  "a store's deadline fires on a server that trickles, also after a collection",
  async (scope) => {
    const origin = await startRawOrigin(scope, () => ({ open: (socket) => socket.write("a") }));
    const send = (signal) => fetch(origin.url, { signal });
    const failure = failureOf(exchange(send, new AbortController().signal, { deadlineMs: 1000 }));
    await until(() => origin.requests.length > 0);
    globalThis.gc?.();
    assert.equal((await failure).name, "TimeoutError");
  },
  { timeout: 20_000 },
);

test("a newline after a whole gzip does no harm", async (scope) => {
  const { load } = await behindUrl(scope, { parse: ownLines });
  const body = Buffer.concat([gzipSync("a"), Buffer.from("\r\n")]);
  assert.deepEqual(await load({ headers: { "content-encoding": "gzip" }, body }), ["a"]);
});

test("a bad row closes the connection, even to a server that has stalled", async (scope) => {
  const { load } = await behindUrl(scope, { parse: ndjson() });
  let isClosed = false;
  const open = (socket) => socket.on("close", () => isClosed = true).write(gzipSync(TEXT));
  await assert.rejects(load({ open }), /not JSON/);
  await until(() => isClosed);
});
