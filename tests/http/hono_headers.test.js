// A handler sets headers on Hono's context, and then returns a Response that it has made itself.
// Hono joins the two only if some middleware, such as `cors`, has read `c.res`.
import assert from "node:assert/strict";
import { cached } from "../../lib/hono/mod.ts";
import { cacheResponses } from "../../lib/http/mod.ts";
import { open } from "../support/services.js";
import { test } from "../support/test.js";

const OPTIONS = { name: "c", ttl: "1h", statuses: [404] };
const PLACES = {
  "behind cached": (app, service, handler) => app.get("/", cached(service, OPTIONS), handler),
  "in app.notFound": (app, service, handler) =>
    app.notFound(handler).get("/", cached(service, OPTIONS), (c) => c.notFound()),
  "in cacheResponses"(app, service, handler) {
    const respond = cacheResponses(service, (_, c) => handler(c), OPTIONS);
    app.get("/", (c) => respond(c.req.raw, c));
  },
};

for (const version of ["hono-4.8", "hono", "hono-5"]) {
  for (const [place, mount] of Object.entries(PLACES)) {
    const answers = async (scope, [name, value], headers) => {
      const [{ Hono }, { cors }] = await Promise.all([import(version), import(`${version}/cors`)]);
      const app = new Hono().use(cors());
      mount(app, open(scope).service, (c) => {
        c.header(name, value);
        return new Response(c.req.header("x-me"), { status: 404, headers });
      });
      const ask = async (me) => {
        const response = await app.request("/", { headers: { "x-me": me } });
        return [await response.text(), response.headers.get(name)];
      };
      return [await ask("ada"), await ask("bob")];
    };

    test(`${version}, ${place}: c.header() counts for a Response of the handler's own`, async (scope) => {
      for (
        const header of [["cache-control", "private"], ["set-cookie", "id=1"], ["vary", "x-me"]]
      ) {
        const own = [["ada", header[1]], ["bob", header[1]]];
        assert.deepEqual(await answers(scope, header), own);
      }
      assert.deepEqual(await answers(scope, ["x-reason", "gone"]), [
        ["ada", "gone"],
        ["ada", "gone"],
      ]);
    });

    test(`${version}, ${place}: c.header() does not loosen a private Response`, async (scope) => {
      const [, [second]] = await answers(scope, ["cache-control", "max-age=60"], {
        "cache-control": "private",
      });
      assert.equal(second, "bob");
    });
  }
}
