// lastgood/client, bundled, where there is no Node: in Chromium and in workerd.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { compressed } from "../../lib/codec/mod.ts";
import { changes, defineDataset, defineTable, superjsonCodec } from "../../mod.ts";
import { openPage } from "../support/browser.js";
import { codeUnder, saveModule } from "../support/docs.js";
import { startFeed } from "../support/feeds.js";
import { ask, serve } from "../support/http.js";
import { output, root, start } from "../support/process.js";
import { test, until } from "../support/test.js";

const PACKED = defineTable("packed", { key: "id", packed: true });
const rows = Array.from(
  { length: 30_000 },
  (_, id) => ({ id, name: `Zürich ${id}`, at: new Date(id) }),
);

async function bundle(scope, code, url, ...flags) {
  const outdir = scope.directory();
  await output(scope, [
    "esbuild",
    saveModule(scope, code, url),
    "--bundle",
    "--format=esm",
    "--alias:lastgood/client=./lib/client/mod.ts",
    `--outdir=${outdir}`,
    `--metafile=${outdir}/meta.json`,
    ...flags,
  ], { cwd: root });
  return { outdir, files: Object.keys(JSON.parse(readFileSync(join(outdir, "meta.json"))).inputs) };
}

/** A site whose service worker keeps every file, so that the page opens offline. */
function serveSite(scope, outdir) {
  const page = `<div id="app"></div><script type="module" src="/main.js"></script>`;
  const worker = `onactivate = (event) => event.waitUntil(clients.claim());
    addEventListener("fetch", (event) => event.request.url.startsWith(origin) && event.respondWith(caches.open("site").then((cache) =>
      fetch(event.request).then((reply) => cache.put(event.request, reply.clone()).then(() => reply), () => cache.match(event.request)))));`;
  return serve(scope, ({ url }) => {
    const { pathname } = new URL(url);
    const body = pathname === "/"
      ? page
      : pathname === "/sw.js"
      ? worker
      : readFileSync(join(outdir, pathname));
    return new Response(body, {
      headers: { "content-type": pathname === "/" ? "text/html" : "text/javascript" },
    });
  });
}

test("the client bundles with no Node module, backend, encoder or croner", async (scope) => {
  const { files } = await bundle(scope, 'export * from "lastgood/client";');
  assert.ok(files.includes("lib/bg/read/mirror.ts"));
  const unwanted =
    /^node:|croner|ioredis|lib\/(backend|bg\/write)\/|lib\/codec\/(.*encoder|serializer|compression)/;
  assert.deepEqual(files.filter((file) => unwanted.test(file)), []);
});

test(
  "in Chromium, React follows a feed of another origin, and the page opens offline",
  async (scope) => {
    const datasets = ["flags", "rich", "zstd", PACKED];
    const authorize = ({ headers }) => headers.get("authorization") === "Bearer t";
    const feed = startFeed(scope, {}, { datasets, authorize, cors: ["*"] });
    const { bg } = feed;
    await bg.publish("flags", { title: "first" });
    await bg.publish("rich", new Map([["rows", rows], ["bytes", new Uint8Array([1, 255])]]));
    await bg.publish(
      defineDataset("zstd", { codec: compressed(superjsonCodec(), { algorithm: "zstd" }) }),
      rows,
    );
    await bg.publish(PACKED, rows);
    const [hook] = codeUnder("docs/clients.md", "React");
    const code = `${hook}
    import { createElement } from "react";
    import { createRoot } from "react-dom/client";
    import { browserStore, connect, defineTable } from "lastgood/client";
    const client = connect("http://feed/", { headers: { authorization: "Bearer t" }, snapshots: browserStore() });
    const [flags, table] = [client.read("flags"), client.read(defineTable("packed", { key: "id", packed: true }))];
    const App = () => createElement("h1", {}, useMirror(flags)?.title, " ", useMirror(table)?.size);
    createRoot(document.getElementById("app")).render(createElement(App));
    Object.assign(globalThis, { client, table, browserStore });`;
    const { outdir } = await bundle(scope, code, new URL(feed.url).origin, "--splitting");
    const { page, problems } = await openPage(scope, serveSite(scope, outdir));
    const shows = (text) => page.getByRole("heading", { name: text }).waitFor();
    await page.evaluate(() =>
      navigator.serviceWorker.register("/sw.js").then(() => navigator.serviceWorker.ready).then(
        () => {},
      )
    );
    await page.reload();
    await shows("first 30000");
    await bg.publish("flags", { title: "second" });
    await bg.publish(PACKED, changes({ remove: [0] }));
    await shows("second 29999");
    const seen = await page.evaluate(async () => {
      const map = (await client.read("rich").ready()).get();
      const code = await client.read("zstd").refresh().catch(({ code }) => code);
      await client.close();
      return [map.get("rows").at(-1), [...map.get("bytes")], table.get().get(7), code];
    });
    assert.deepEqual(seen, [rows.at(-1), [1, 255], rows[7], "UNSUPPORTED"]);

    await page.context().setOffline(true);
    await page.reload();
    await shows("second 29999");
    assert.equal(await page.evaluate(() => table.status().source), "snapshot");
    await bg.publish("flags", { title: "third" });
    await page.context().setOffline(false);
    await shows("third 29999");
    const left = await page.evaluate(async () => {
      const store = browserStore();
      for (const key of ["a:1", "b:1"]) await store.set(key, new Uint8Array([1]));
      await store.set("gone", new Uint8Array([1]), { ttlMs: 0 });
      await store.clear("a:");
      return Promise.all(["a:1", "b:1", "gone"].map(async (key) => !!await store.get(key)));
    });
    assert.deepEqual(
      [left, problems.filter((each) => !each.startsWith(new URL(feed.url).origin))],
      [[false, true, false], []],
    );
  },
  { needs: "chromium" },
);

async function startWorker(scope, code, feed) {
  const { outdir } = await bundle(scope, code, new URL(feed.url).origin);
  const options = {
    modules: [{
      type: "ESModule",
      path: "main.js",
      contents: readFileSync(join(outdir, "main.js"), "utf8"),
    }],
    compatibilityDate: "2025-01-01",
    host: "127.0.0.1",
    port: 0,
    cf: false,
  };
  const program = `const { Miniflare } = require("miniflare");
    new Miniflare(JSON.parse(require("fs").readFileSync(0))).ready.then((url) => console.log(url.href));`;
  const host = start(scope, ["node", "-e", program], { cwd: root, stopSignal: "SIGTERM" });
  host.child.stdin.end(JSON.stringify(options));
  const [url] = await host.printed(/http:\/\/127\S+/);
  return async () => JSON.parse((await ask(url)).text);
}

test("in workerd, the recipe catches up at requests, and outlives the feed", async (scope) => {
  const feed = startFeed(scope, {}, { datasets: ["flags"] });
  await feed.bg.publish("flags", { on: 1 });
  const get = await startWorker(
    scope,
    codeUnder("docs/clients.md", "A Cloudflare Worker")[0],
    feed,
  );
  assert.equal(feed.urls.length, 0);
  assert.deepEqual(await Promise.all([get(), get(), get()]), Array(3).fill({ on: 1 }));
  await feed.bg.publish("flags", { on: 2 });
  await until(async () => (await get()).on === 2);
  feed.urls.length = 0;
  feed.intercept = () => new Response("", { status: 502 });
  await until(async () => (assert.deepEqual(await get(), { on: 2 }), feed.urls.length > 1));
  feed.intercept = (_, next) => next();
  await feed.bg.publish("flags", { on: 3 });
  await until(async () => (await get()).on === 3);
});

test("in workerd, a packed table is read, and says stale once it has not been refreshed", async (scope) => {
  const feed = startFeed(scope, {}, { datasets: [PACKED] });
  await feed.bg.publish(PACKED, rows);
  const code = `import { connect, defineTable } from "lastgood/client";
    const table = defineTable("packed", { key: "id", packed: true });
    const mirror = connect("http://feed", { live: false }).read(table, { every: "500ms", sorted: { name: "name" } });
    export default {
      fetch: async () => Response.json([(await mirror.ready()).get().range("name", { offset: 1, limit: 1 }), mirror.status().state]),
    };`;
  const get = await startWorker(scope, code, feed);
  assert.deepEqual(await get(), [[{ ...rows[1], at: rows[1].at.toISOString() }], "fresh"]);
  await until(async () => (await get())[1] === "stale");
});
