// `c.notFound()` reaches the app's handler through the visitor's context, not the cache's own.
import assert from "node:assert/strict";
import { cached } from "../../lib/hono/mod.ts";
import { open } from "../support/services.js";
import { test } from "../support/test.js";

for (const version of ["hono-4.8", "hono", "hono-5"]) {
  const appWith = async (scope, handler, { before, ...options } = {}) => {
    const app = new (await import(version)).Hono();
    before?.(app);
    const cache = cached(open(scope).service, {
      name: "c",
      ttl: "1h",
      statuses: [404],
      ...options,
    });
    app.get("/", cache, handler);
    return (headers, query = "") => app.request(`/${query}`, { headers });
  };

  test(`${version}: c.notFound() is stored, unless its handler has made it private`, async (scope) => {
    for (
      const [name, value, second] of [
        ["x-reason", "gone", "HIT"],
        ["cache-control", "private, no-store", "BYPASS"],
        ["set-cookie", "id=1", "BYPASS"],
      ]
    ) {
      const get = await appWith(scope, (c) => (c.header(name, value), c.notFound()));
      await get();
      const { status, headers } = await get();
      assert.deepEqual([status, headers.get("x-cache"), headers.get(name)], [404, second, value]);
    }
  });

  test(`${version}: c.notFound() keeps its handler's Vary`, async (scope) => {
    const get = await appWith(scope, (c) => {
      c.header("vary", "x-tenant");
      return c.req.header("x-tenant") === "b" ? c.text("found") : c.notFound();
    });
    assert.equal((await get({ "x-tenant": "a" })).status, 404);
    assert.equal((await get({ "x-tenant": "b" })).status, 200);
  });

  test(`${version}: app.notFound shares nothing that it made from ignored parts of a request`, async (scope) => {
    for (const [headers, query] of [[{ cookie: "_ga=ada" }], [{}, "?utm=ada"]]) {
      const get = await appWith(scope, (c) => c.notFound(), {
        before: (app) => app.notFound((c) => c.text(`${c.req.url} ${c.req.header("cookie")}`, 404)),
        ignoreCookies: ["_ga"],
        ignoreQuery: ["utm"],
      });
      await get(headers, query);
      assert.doesNotMatch(await (await get()).text(), /ada/);
    }
  });

  test(`${version}: app.notFound sees the variables of the route's handler`, async (scope) => {
    const get = await appWith(scope, (c) => (c.set("why", "sold out"), c.notFound()), {
      before: (app) => app.notFound((c) => c.text(`${c.var.why}`, 404)),
    });
    assert.equal(await (await get()).text(), "sold out");
  });

  test(`${version}: app.notFound stays private if middleware has said the same`, async (scope) => {
    const get = await appWith(scope, (c) => c.notFound(), {
      before(app) {
        app.use((c, next) => (c.header("cache-control", "private"), next()));
        app.notFound((c) => c.text(c.req.header("x-me"), 404, { "cache-control": "private" }));
      },
    });
    await get({ "x-me": "ada" });
    assert.equal(await (await get({ "x-me": "bob" })).text(), "bob");
  });
}
