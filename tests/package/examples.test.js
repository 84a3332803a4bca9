import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { startAgent } from "../support/agent.js";
import { ask, serve } from "../support/http.js";
import { output, root, RUN, start } from "../support/process.js";
import { startRedis } from "../support/redis.js";
import { test, until } from "../support/test.js";

const EMBEDDED = { LASTGOOD_EMBEDDED: "true", REDIS_URL: "", LASTGOOD_REDIS_URL: "" };
const run = (scope, runtime, file) => output(scope, [...RUN[runtime], file], { cwd: root });

for (const runtime of ["deno", "bun"]) {
  test(`${runtime}: the outage example reads through the outage, and recovers`, async (scope) => {
    const [, down, back, bad, mended] = (await run(scope, runtime, "examples/outage.ts")).split(
      /^The origin.*\n/m,
    ).slice(1);
    const prices = (text) => [...text.matchAll(/price (\d+)/g)].map((match) => Number(match[1]));
    assert.equal(new Set(prices(down)).size, 1);
    assert.match(down, /stale/);
    assert.ok(prices(back).at(-1) > prices(down)[0]);
    assert.match(bad, /rejects it.*was stopped.*all others show €/s);
    assert.match(mended, /It passed\n.*all others show \$/);
  });

  test(`${runtime}: the users example loads once, follows a write and outlives an outage`, async (scope) => {
    assert.match(
      await run(scope, runtime, "examples/users.ts"),
      /^100 calls, 1 query\n.*Grace\n.*down: Grace\n$/,
    );
  });

  test(`${runtime}: the example for its own server serves a mirror and counts clients`, async (scope) => {
    const server = start(scope, [...RUN[runtime], `examples/serve/${runtime}.ts`], {
      cwd: root,
      env: { ...EMBEDDED, PORT: "0" },
    });
    const [url] = await server.printed(/http:\/\/127\.0\.0\.1:\d+/);
    await until(async () => (await ask(`${url}/health`)).status === 200);
    const { text, headers } = await ask(`${url}/rates`);
    assert.deepEqual(JSON.parse(text), { EUR: 1, USD: 1.1 });
    assert.match(headers.ratelimit, /r=99/);
    assert.equal((await ask(`${url}/other`)).status, 404);
  });

  test(`${runtime}: the API example serves, invalidates and limits`, async (scope) => {
    const agent = await startAgent(scope, runtime, undefined, { env: EMBEDDED });
    const url = await agent.run(async (context) => {
      const { default: app } = await context.import("../../examples/api.ts");
      return (await context.import("./http.js")).serve({ defer() {} }, app.fetch);
    });
    await until(async () => JSON.parse((await ask(`${url}/rates`)).text).EUR === 1);
    await ask(`${url}/products/1`);
    assert.equal((await ask(`${url}/products/1`)).headers["x-cache"], "HIT");
    await ask(`${url}/products/1`, { method: "PUT", body: "Desk" });
    assert.equal((await ask(`${url}/products/1`)).text, '{"name":"Desk"}');
    const statuses = [];
    while (statuses.length < 6) {
      statuses.push((await ask(`${url}/login`, { method: "POST" })).status);
    }
    assert.deepEqual(statuses, [401, 401, 401, 401, 401, 429]);
  });
}

test("the fleet demo survives a killed worker, and ends by itself", async (scope) => {
  const timeline = await run(scope, "deno", "scripts/demo_fleet.js");
  const [, victim, after] = timeline.split(/killed the (\w+) worker/);
  assert.ok(after.match(/worker +loaded/g).length >= 4);
  assert.doesNotMatch(after, new RegExp(`${victim} worker`));
  for (const runtime of ["deno", "bun"]) assert.match(after, new RegExp(`${runtime} reader +has`));
  assert.equal(after.match(/exited with code 0/g).length, 3);
});

test("in the roll-out demo a deadly version kills one of five, and the fix lands", async (scope) => {
  const timeline = await run(scope, "deno", "scripts/demo_rollout.js");
  assert.equal(timeline.match(/crashes on/g).length, 1);
  assert.match(
    timeline,
    /crashes on.*halted.*publishes the fix.*done.*all 5 servers hold the fix/s,
  );
});

for (const runtime of ["deno", "bun"]) {
  test(`${runtime}: the IP example answers from a gzipped CSV of real ranges`, async (scope) => {
    const file = gzipSync(
      readFileSync(`${root}/node_modules/@ip-location-db/asn/asn-ipv4-num.csv`),
    );
    const env = {
      ASN_URL: await serve(scope, () => new Response(file)),
      REDIS_URL: (await startRedis(scope)).url,
    };
    const agent = await startAgent(scope, runtime, undefined, { env });
    const answers = await agent.run(async (context) => {
      const { default: app } = await context.import("../../examples/ip_lookup.ts");
      return Promise.all(
        ["8.8.8.8", "10.0.0.1", "nonsense"].map((ip) =>
          app.fetch(new Request(`http://localhost/${ip}`)).text()
        ),
      );
    });
    assert.deepEqual([JSON.parse(answers[0]).asn, ...answers.slice(1)], [15169, "", ""]);
  });
}
