import assert from "node:assert/strict";
import fc from "fast-check";
import { parseRedisUrl } from "../../lib/backend/redis/connection/url.ts";
import { parseDuration } from "../../lib/base/duration.ts";
import { decodeName, encodeName } from "../../lib/base/name.ts";
import { createService, defineDataset, optionsFromEnv } from "../../mod.ts";
import { openFake } from "../support/services.js";
import { test } from "../support/test.js";

const anyText = fc.oneof(
  fc.string({ unit: "binary" }),
  fc.string({ unit: fc.constantFrom(..."%u4D8:{}@", "\ud800", "\udc00") }),
);

test("durations read as people write them", () => {
  const written = {
    "250ms": 250,
    "1h30m": 5_400_000,
    "1.5 h": 5_400_000,
    "2 Days": 172_800_000,
    " 1m 5s\r": 65_000,
  };
  for (const [text, ms] of Object.entries(written)) assert.equal(parseDuration("x", text), ms);
  fc.assert(
    fc.property(
      fc.nat(999),
      fc.nat(999),
      fc.constantFrom("", " "),
      (m, s, gap) =>
        parseDuration("x", `${m + 1}${gap}min${gap}${s}${gap}S`) === (m + 1) * 60_000 + s * 1000,
    ),
    { seed: 1 },
  );
  for (const bad of [0, -1, NaN, "30", "", "0s", "-1s", "1 fortnight", "1h30", "1,5h", null, {}]) {
    assert.throws(() => parseDuration("every", bad), /as every/);
  }
});

test("an encoded name decodes to itself, and holds nothing special", () => {
  fc.assert(
    fc.property(
      anyText,
      (name) => /^[\w.%-]*$/.test(encodeName(name)) && decodeName(encodeName(name)) === name,
    ),
    { seed: 2, numRuns: 2000 },
  );
});

test("every part of a URL arrives", () => {
  const text = fc.string({ unit: "grapheme", minLength: 1 });
  fc.assert(
    fc.property(
      text,
      text,
      fc.oneof(fc.domain(), fc.ipV4(), fc.ipV6()),
      fc.integer({ min: 1, max: 65535 }),
      fc.nat(15),
      (username, password, host, port, db) => {
        const [user, secret] = [username, password].map(encodeURIComponent);
        const url = `redis://${user}:${secret}@${
          host.includes(":") ? `[${host}]` : host
        }:${port}/${db}`;
        assert.deepEqual(parseRedisUrl("redis", url), { username, password, host, port, db });
      },
    ),
    { seed: 3, numRuns: 500 },
  );
  assert.deepEqual(parseRedisUrl("redis", " REDISS://:a@b@cache.example/\n"), {
    host: "cache.example",
    port: 6379,
    db: 0,
    password: "a@b",
    tls: { servername: "cache.example" },
  });
});

test("a malformed URL is refused without being shown", () => {
  const bad = [
    "hunter2",
    "host:6379",
    "http://:hunter2@host",
    "redis://",
    "redis://:hunter2@",
    "redis://:hun/ter2@host",
    "redis://:hunter2#@host",
    "redis://:hunter2%@host",
    "redis://host:99999",
    "redis://host/zero",
    "redis://host?hunter2=1",
    "redis://a b",
  ];
  for (const redis of bad) {
    assert.throws(
      () => createService({ redis }),
      ({ name, message }) =>
        name === "TypeError" && /as redis/.test(message) && !/ter2/.test(message),
    );
  }
});

test("bad service options are named", () => {
  const cases = [
    [{ redis: undefined }, /variable unset/],
    [{ redis: "" }, /variable unset/],
    [{ redis: {} }, /with a host/],
    [{ redis: { host: undefined, port: 6379 } }, /with a host/],
    [{ redis: { host: "h", keyPrefix: "a:" } }, /keyPrefix.*namespace/],
    [{ lockServers: ["redis://h"] }, /without redis/],
    [{ namspace: "a" }, /unknown option "namspace"/],
    [{ namespace: "é".repeat(513) }, /1024 bytes/],
    [{ lease: Infinity }, /as lease/],
    [{ maxValueBytes: "1MB" }, /"1MB" as maxValueBytes/],
    [{ snapshots: {} }, /as snapshots/],
    [{ logger: true }, /as logger/],
    [{ codec: {} }, /as codec/],
  ];
  for (const [options, message] of cases) assert.throws(() => createService(options), message);
});

test("bad dataset options are named at registration, and register nothing", async (scope) => {
  const { bg } = openFake(scope);
  const cases = [
    [undefined, /every or cron/],
    [{ every: "1s", cron: "* * * * *" }, /both every and cron/],
    [{ every: 99 }, /at least 100ms/],
    [{ cron: "61 * * * *" }, /"61 \* \* \* \*" as cron/],
    [{ cron: "0 0 30 2 *" }, /future date/],
    [{ cron: "0 6 * * *", timezone: "Mars/Olympus" }, /"Mars\/Olympus" as timezone/],
    [{ every: "1s", timezone: "UTC" }, /as timezone/],
    [{ every: "1s", retry: { tries: 1 } }, /unknown option "tries"/],
    [{ every: "1s", history: -1 }, /-1 as history/],
    [{ every: "1s", staleAfter: "soon" }, /"soon" as staleAfter/],
    [{ every: "1s", push: "no" }, /as push/],
  ];
  for (const [options, message] of cases) {
    assert.throws(() => bg.load("k", () => 1, options), message);
  }
  assert.throws(() => bg.write("k", 5, { every: "1s" }), /as a loader/);
  assert.throws(() => bg.read(""), /as a key/);
  assert.throws(() => defineDataset("k", { schema: {} }), /Standard Schema/);
  assert.deepEqual(await bg.status(), []);
});

test("options come from the environment", () => {
  assert.deepEqual(
    optionsFromEnv({
      LASTGOOD_REDIS_URL: "redis://a\r",
      REDIS_URL: "redis://b",
      LASTGOOD_NAMESPACE: "shop",
      LASTGOOD_LEASE: "5s",
      LASTGOOD_SNAPSHOTS: "",
      LASTGOOD_LOCK_SERVERS: "redis://:x,y@c, redis://d,",
    }),
    {
      redis: "redis://a",
      namespace: "shop",
      lease: 5000,
      lockServers: ["redis://:x,y@c", "redis://d"],
    },
  );
  assert.deepEqual(optionsFromEnv({ LASTGOOD_REDIS_URL: " ", REDIS_URL: "redis://b" }), {
    redis: "redis://b",
  });
  assert.deepEqual(optionsFromEnv({ LASTGOOD_EMBEDDED: "TRUE" }), { redis: false });
  assert.throws(() => optionsFromEnv({ LASTGOOD_EMBEDDED: "0" }), /LASTGOOD_REDIS_URL/);
  assert.throws(
    () => optionsFromEnv({ LASTGOOD_EMBEDDED: "maybe" }),
    /"maybe" as LASTGOOD_EMBEDDED/,
  );
  assert.throws(() => optionsFromEnv({ REDIS_URL: "localhost" }), /as REDIS_URL/);
});

test("without a URL, the parts of one come from the environment", () => {
  const urlOf = (env) => optionsFromEnv({ REDIS_HOST: "db", ...env }).redis;
  assert.equal(urlOf(), "redis://db:6379/0");
  assert.equal(
    urlOf({ REDIS_HOST: "::1", REDIS_PORT: " 7000", REDIS_DB: "2" }),
    "redis://[::1]:7000/2",
  );
  assert.equal(urlOf({ REDIS_PORT: "tcp://10.0.0.1:7000" }), "redis://db:7000/0");
  assert.equal(urlOf({ REDIS_URL: "redis://b" }), "redis://b");
  assert.equal(urlOf({ LASTGOOD_EMBEDDED: "true" }), false);
  const password = "p@ss:/?#% ü";
  assert.equal(decodeURIComponent(new URL(urlOf({ REDIS_PASSWORD: password })).password), password);
  assert.throws(() => urlOf({ REDIS_PORT: "70000" }), /REDIS_PORT/);
  assert.throws(() => urlOf({ REDIS_DB: "one" }), /REDIS_DB/);
  assert.throws(() => urlOf({ REDIS_HOST: "redis://:hunter2@db" }), /^(?!.*hunter2).*REDIS_HOST/);
  assert.equal(urlOf({ REDIS_PASSWORD: "pw\r\n" }), "redis://:pw@db:6379/0");
  assert.equal(urlOf({ REDIS_PASSWORD: " ", REDIS_TLS: "false" }), "redis://db:6379/0");
  for (
    const [env, message] of [
      [{ REDIS_HOST: "db:6379" }, /A port goes in REDIS_PORT/],
      [{ REDIS_HOST: "10.0.0.1:6379:0" }, /REDIS_HOST/],
      [{ REDIS_PORT: "redis://:hunter2@db:1" }, /^(?!.*hunter2).*REDIS_PORT/],
      [{ REDIS_TLS: "true" }, /REDIS_TLS.*REDIS_URL/],
      [{ REDIS_USERNAME: "no" }, /REDIS_USERNAME.*REDIS_URL/],
    ]
  ) assert.throws(() => urlOf(env), message);
  assert.throws(() => optionsFromEnv({ REDIS_PORT: "7000" }), /REDIS_HOST/);
});
