import assert from "node:assert/strict";
import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";
import { ask } from "../support/http.js";
import { output, root, RUN, start } from "../support/process.js";
import { test, until } from "../support/test.js";

const CASES = {
  async "it works beside cors, requestId, etag and compress, in either order"(get) {
    for (const path of ["/before", "/after"]) {
      const headers = { origin: "http://a", "accept-encoding": "gzip" };
      const [miss, hit] = [await get(path, headers), await get(path, headers)];
      assert.deepEqual([miss, hit].map((each) => each.headers["x-cache"]), ["MISS", "HIT"]);
      assert.equal(JSON.parse(gunzipSync(hit.body)).call, 1);
      assert.equal(hit.headers["access-control-allow-origin"], "http://a");
      assert.ok(miss.headers["x-request-id"]);
      assert.notEqual(hit.headers["x-request-id"], miss.headers["x-request-id"]);
      const other = await get(path, { origin: "http://b" });
      assert.equal(other.headers["access-control-allow-origin"], "http://b");
      assert.ok(JSON.parse(other.text).call);
      assert.equal(
        (await get(path, { ...headers, "if-none-match": hit.headers.etag })).status,
        304,
      );
      const head = await get(path, headers, "HEAD");
      assert.deepEqual([head.status, head.text], [200, ""]);
    }
  },

  async "each visitor gets the headers that middleware set, on a hit and a 429 too"(get) {
    const seen = [];
    for (const me of ["ada", "bob", "cy"]) {
      const { status, headers } = await get("/visitor", { "x-me": me, "x-request-id": me });
      assert.deepEqual(
        [headers["set-cookie"], headers["x-request-id"], headers["cache-control"]],
        [[`visitor=${me}; Path=/`], me, "private, no-store"],
      );
      seen.push([status, headers["x-cache"], headers["ratelimit-remaining"]]);
    }
    assert.deepEqual(seen, [[200, "MISS", "1"], [200, "HIT", "0"], [429, undefined, "0"]]);
  },

  async "a refresh has the params, variables and headers of a visitor who has left"(get) {
    const path = "/shops/a%20b/items/50%25?page=2";
    const body = (
      call,
      me,
    ) => [call, { name: "a b", id: "50%" }, "a b", "50%", 2, { page: "2" }, null, me];
    const first = await get(`${path}&utm_source=x`, { cookie: "_ga=1", "x-me": "ada" });
    assert.deepEqual(JSON.parse(first.text), body(1, "ada"));
    await get("/expire/shop", {}, "POST");
    assert.equal((await get(path, { "x-me": "bob" })).headers["x-cache"], "STALE");
    const hit = await until(async () => {
      const answer = await get(path);
      return answer.headers["x-cache"] === "HIT" && answer;
    });
    assert.deepEqual(JSON.parse(hit.text), body(2, "bob"));
    const signedIn = await get(path, { cookie: "_ga=1; session=2" });
    assert.equal(signedIn.headers["x-cache"], "BYPASS");
    assert.equal(JSON.parse(signedIn.text)[6], "_ga=1; session=2");
  },

  async "an error reaches onError unless a stale response stands in, and a 401 drops that"(get) {
    const seen = async (fail = "") => {
      const { status, text, headers } = await get("/errors", { "x-fail": fail });
      assert.equal(headers["access-control-allow-origin"], "*");
      return `${status} ${text}`;
    };
    assert.deepEqual([await seen(500), await seen()], ["500 onError: broken", "200 call 1"]);
    await get("/expire/errors", {}, "POST");
    assert.deepEqual([await seen(500), await seen(401), await seen(500)], [
      "200 call 1",
      "401 onError: no",
      "500 onError: broken",
    ]);
  },

  async "a stream that fails halfway is not stored"(get) {
    assert.equal((await get("/stream", { "x-fail": "1" })).text, "call 1");
    assert.equal((await get("/stream")).text, "call 2, whole");
    assert.deepEqual([(await get("/events")).text, (await get("/events")).text], [
      "data: 1\n\n",
      "data: 2\n\n",
    ]);
  },

  async "nested limits both show, and onLimit answers"(get) {
    assert.match((await get("/limits")).headers.ratelimit, /^"inner";r=1.*"outer";r=1/);
    await get("/limits");
    const { status, text, headers } = await get("/limits");
    assert.deepEqual([status, text], [429, '[0,"GET"]']);
    assert.ok(headers["retry-after"] > 3000);
  },

  async "a 404 in `statuses` is stored without its visitor's cookie"(get) {
    for (const me of ["ada", "bob"]) {
      const { status, text, headers } = await get("/gone", { "x-me": me });
      assert.deepEqual([status, text, headers["set-cookie"]], [404, "gone 1", [
        `visitor=${me}; Path=/`,
      ]]);
    }
  },

  async "where the rest of the route is out of sight, nothing is stored"(get) {
    assert.match((await get("/wrapped")).text, /^onError: Cannot call cached\(\) from inside/);
    assert.deepEqual([(await get("/missing")).text, (await get("/missing")).text], [
      "fallback 1",
      "fallback 2",
    ]);
  },
};

/** Node runs the compiled package. */
async function entriesFor(scope, runtime) {
  const entries = ["mod", "lib/hono/mod"];
  if (runtime !== "node") return entries.map((name) => join(root, `${name}.ts`));
  mkdirSync(join(root, ".cache"), { recursive: true });
  const out = mkdtempSync(join(root, ".cache/dist-"));
  scope.defer(() => rmSync(out, { recursive: true }));
  await output(scope, ["tsc", "--noCheck", "--outDir", out], { cwd: root });
  return entries.map((name) => join(out, `${name}.js`));
}

for (const runtime of ["deno", "bun", "node"]) {
  test(`lastgood/hono on ${runtime}`, async (scope) => {
    const file = join(root, "tests/http/hono_app.js");
    const app = start(scope, [...RUN[runtime], file, ...await entriesFor(scope, runtime)]);
    await app.printed(/port \d+/);
    const url = `http://127.0.0.1:${/port (\d+)/.exec(app.stdout)[1]}`;
    const get = (path, headers, method) => ask(url + path, { headers, method });
    for (const [name, run] of Object.entries(CASES)) {
      await run(get).catch((cause) => Promise.reject(new Error(name, { cause })));
    }
  });
}
