import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { inspect } from "node:util";
import { gzipSync } from "node:zlib";
import { fromUrl } from "../../mod.ts";
import { startRawOrigin } from "../support/http.js";
import { reservePort } from "../support/ports.js";
import { startRedis } from "../support/redis.js";
import { startNginx } from "../support/servers.js";
import { contract, ON_REQUEST, open, openFake } from "../support/services.js";
import { failureOf, test, until } from "../support/test.js";

const MANUAL = { ...ON_REQUEST, immediate: false };
const JSON_TYPE = { "content-type": "application/json" };

test(
  "behind nginx: gzip, a weak ETag, a password, and a first load that asks for it all",
  async (scope) => {
    const directory = scope.directory();
    const [nginx, redis] = await Promise.all([startNginx(scope, directory), startRedis(scope)]);
    const save = (value, seconds) => {
      writeFileSync(join(directory, "a.json"), JSON.stringify(value));
      utimesSync(join(directory, "a.json"), seconds, seconds);
    };
    const url = `http://app:p%40ss@${nginx.host}/private/a.json`;
    save({ n: 1 }, 1000);
    const first = open(scope, { redis: redis.url });
    const mirror = first.bg.load("k", fromUrl(url), MANUAL);
    await mirror.refresh();
    await mirror.refresh();
    save({ n: 2 }, 2000);
    await mirror.refresh();
    assert.deepEqual(mirror.get(), { n: 2 });
    assert.match(await redis.call("HGET", "lastgood:default:dataset:{k}", "record"), /W\//);
    await first.close();

    const parse = async (response) => (await response.json()).n;
    const next = open(scope, { redis: redis.url }).bg.load("k", fromUrl(url, { parse }), MANUAL);
    await next.refresh();
    await next.refresh();
    assert.equal(next.get(), 2);
    await until(() => nginx.requests().length === 5);
    assert.deepEqual(nginx.requests().map(({ status }) => status), [200, 304, 200, 200, 304]);
  },
  { needs: "nginx" },
);

contract("a bad answer fails the load with its cause, and shows no secret", async (open, scope) => {
  const { bg, warnings } = open({ maxValueBytes: 100_000 });
  const origin = await startRawOrigin(scope, () => ({ body: "[1]" }));
  const url = `${origin.url.replace("//", "//me:SECRET@")}/a?code=SECRET`;
  const mirror = bg.load("k", fromUrl(url, { headers: { "x-key": "SECRET" } }), MANUAL);
  await mirror.refresh();
  const endless = (socket) => socket.write("1,".repeat(9000), (error) => error || endless(socket));
  const long = JSON.stringify(Array.from({ length: 2000 }, Math.random));
  const gzip = { "content-encoding": "gzip" };
  for (
    const [answer, message] of [
      [{ status: 503, headers: JSON_TYPE, body: '{"error":"SECRET"}' }, /answered 503/],
      [{ status: 304 }, /answered 304, though nothing is held/],
      [{ status: 204 }, /204 with an empty body/],
      [{ headers: JSON_TYPE }, /200 with an empty body/],
      [{ headers: { "content-type": "text/html" }, body: "<p>SECRET" }, /not JSON.*"text\/html"/],
      [{ headers: { "content-length": 99 }, body: "123" }, /cut short|closed/],
      [
        { headers: { "transfer-encoding": "chunked" }, open: (s) => s.end("3\r\n123\r\n") },
        /cut short|closed/,
      ],
      [{ headers: gzip, body: gzipSync(long).subarray(0, 5000) }, /cut short|zlib/i],
      [{ open: endless }, /past maxValueBytes/],
      [{ headers: gzip, body: gzipSync("1".repeat(1e7)) }, /past maxValueBytes/],
      [{ status: 302, headers: { location: "/a?code=SECRET" } }, /more than 10 times/],
      [{ status: 302, headers: { location: "ftp://127.0.0.1/SECRET" } }, /is not http/],
    ]
  ) {
    origin.answer = () => answer;
    const error = await failureOf(mirror.refresh());
    assert.match(error.message, message);
    assert.doesNotMatch(inspect([error, await bg.status(), warnings], { depth: 9 }), /SECRET/);
  }
  assert.deepEqual(mirror.get(), [1]);

  const closed = `http://me:SECRET@127.0.0.1:${await reservePort(scope)}/a?code=SECRET`;
  for (
    const [key, loader] of Object.entries({
      refused: fromUrl(closed),
      header: fromUrl(origin.url, { headers: { a: "SECRET\nb" } }),
      unset: fromUrl(origin.url, { headers: { a: undefined } }),
    })
  ) {
    const error = await failureOf(bg.write(key, loader, MANUAL).refresh());
    assert.match(error.message, /^Cannot load http:\/\/127/);
    assert.doesNotMatch(inspect(error), /SECRET/);
  }
});

test("a body that never ends is given up at the timeout", async (scope) => {
  const origin = await startRawOrigin(scope, () => ({ open: (socket) => socket.write("[") }));
  const writer = open(scope).bg.write("k", fromUrl(origin.url), { ...MANUAL, timeout: 200 });
  await assert.rejects(writer.refresh(), { code: "TIMEOUT" });
});

test("headers are asked for at each load, and stay with their origin", async (scope) => {
  const other = await startRawOrigin(scope, () => ({ body: "1" }));
  const origin = await startRawOrigin(scope, ({ path }) => ({
    status: 302,
    headers: { location: path === "/" ? "/next" : other.url },
  }));
  let n = 0;
  const headers = () => Promise.resolve({ "X-Api-Key": `key ${++n}`, accept: "text/json" });
  const writer = open(scope).bg.write(
    "k",
    fromUrl(origin.url.replace("//", "//a:b@"), { headers }),
    MANUAL,
  );
  await writer.refresh();
  await writer.refresh();
  const sent = ({ headers }) => [headers["x-api-key"], headers.authorization, headers.accept];
  assert.deepEqual(
    origin.requests.map(sent),
    [1, 1, 2, 2].map((n) => [`key ${n}`, "Basic YTpi", "text/json"]),
  );
  assert.deepEqual(sent(other.requests[1]), [undefined, undefined, "text/json"]);
});

contract("the validators of a refused value are not kept", async (open, scope) => {
  let n = 1;
  const modified = () => new Date(n * 1000).toUTCString();
  const origin = await startRawOrigin(
    scope,
    () => ({ headers: { etag: `"${n}"`, "last-modified": modified() }, body: `${n}` }),
  );
  const writer = open().bg.write("k", fromUrl(origin.url), { ...MANUAL, validate: (n) => n === 1 });
  await writer.refresh();
  const accepted = modified();
  n = 2;
  for (let i = 0; i < 2; i++) await assert.rejects(writer.refresh(), { code: "REJECTED" });
  const { headers } = origin.requests[2];
  assert.deepEqual([headers["if-none-match"], headers["if-modified-since"]], ['"1"', accepted]);
});

test("JSON in another encoding gives the same value, or an error that names the cause", async (scope) => {
  const text = '{"name":"Zoë €"}';
  const utf16 = (prefix) => Buffer.from(prefix + text, "utf16le");
  const legacy = Buffer.from(text.replace("€", "\x80"), "latin1");
  const origin = await startRawOrigin(scope);
  const mirror = open(scope).bg.load("k", fromUrl(origin.url), MANUAL);
  for (
    const [body, charset, error] of [
      [`\ufeff${text}\r\n`, "iso-8859-1"],
      [utf16("\ufeff"), "utf-8"],
      [utf16("\ufeff").swap16()],
      [utf16("")],
      [utf16("").swap16()],
      [legacy, '"Windows-1252"'],
      [legacy, undefined, /not valid utf-8/],
      [text, "klingon", /"klingon"/],
      [Buffer.from("fffe000031000000", "hex"), undefined, /"utf-32"/],
      [gzipSync(text)],
    ]
  ) {
    origin.answer = () => ({
      body,
      headers: charset && { "content-type": `text/json; charset=${charset}` },
    });
    if (error) await assert.rejects(mirror.refresh(), error);
    else await mirror.refresh();
    assert.deepEqual(mirror.get(), { name: "Zoë €" });
  }
});

test("Retry-After, in seconds or as a date, holds back retries and ticks for up to an hour", async (scope) => {
  const date = "Sun, 06 Nov 1994 08:00:00 GMT";
  for (
    const [header, heldMs] of [
      ["600", 600_000],
      ["Sun, 06 Nov 1994 08:05:00 GMT", 300_000],
      ["Sunday, 06-Nov-94 08:05:00 GMT", 300_000],
      ["Sun Nov  6 08:05:00 1994", 300_000],
      ["99999999999", 3_600_000],
    ]
  ) {
    const { bg, clock, events } = openFake(scope);
    const origin = await startRawOrigin(
      scope,
      () => ({ status: 429, headers: { date, "retry-after": header } }),
    );
    await assert.rejects(
      bg.write("k", fromUrl(origin.url), { every: "1m", immediate: false }).refresh(),
      /429/,
    );
    assert.equal((await bg.status())[0].nextRunAt, clock.now() + heldMs);
    await clock.advance(heldMs - 1);
    await assert.rejects(bg.refresh("k", { ifOlderThan: "1s" }), /429/);
    assert.equal(events("load:start").length, 1);
    await clock.advance(1);
    assert.equal(events("load:start").length, 2);
  }
});

test("Retry-After holds back every worker", async (scope) => {
  const redis = await startRedis(scope);
  const origin = await startRawOrigin(
    scope,
    () => ({ status: 503, headers: { "retry-after": 2 } }),
  );
  for (let i = 0; i < 2; i++) {
    open(scope, { redis: redis.url }).bg.write("k", fromUrl(origin.url), {
      every: 100,
      retry: { delay: 10 },
    });
  }
  await until(() => origin.requests.length >= 2);
  assert.ok(origin.requests[1].at - origin.requests[0].at > 1900);
});

test("a redirect from HTTPS to HTTP is refused, and one the other way is followed", async (scope) => {
  const asked = [];
  const redirecting = (location) => (url) => {
    asked.push(url);
    const init = url.endsWith("/from") ? { status: 302, headers: { location } } : {};
    return Promise.resolve(new Response("1", init));
  };
  const { bg } = open(scope);
  const load = (from, to) =>
    bg.write(from, fromUrl(from, { fetch: redirecting(to) }), { ...ON_REQUEST, immediate: false })
      .refresh();
  await assert.rejects(load("https://a.test/from", "http://a.test/to"), /not https/);
  await load("http://a.test/from", "https://a.test/to");
  assert.deepEqual(asked, ["https://a.test/from", "http://a.test/from", "https://a.test/to"]);
});
