// Runs the code of docs/recipes.md and the README. Hot reload and bundling are in package/tooling.
import assert from "node:assert/strict";
import process from "node:process";
import { gzipSync } from "node:zlib";
import { exportJWK, generateKeyPair, SignJWT } from "jose";
import postgres from "postgres";
import { codeUnder, importFromDocs, saveModule } from "../support/docs.js";
import { serve } from "../support/http.js";
import { output, root, RUN, SAME, start } from "../support/process.js";
import { startRedis } from "../support/redis.js";
import { startNginx, startPostgres } from "../support/servers.js";
import { open, openFake } from "../support/services.js";
import { mountConfigMap } from "../support/sources.js";
import { failureOf, test, until } from "../support/test.js";

const recipe = (heading, index = 0) => codeUnder("docs/recipes.md", heading)[index];
const onRedis = async (scope, options) =>
  open(scope, { redis: (await startRedis(scope)).url, ...options });

test("the README's first program runs, and ends", async (scope) => {
  const file = saveModule(scope, codeUnder("README.md", "lastgood")[0]);
  assert.match(
    await output(scope, [...RUN[SAME], file], { cwd: root }),
    /: EUR is missing\n{\s+EUR: 0.92,?\s+}\n$/,
  );
});

test("an HTTP API", async (scope) => {
  process.env.RATES_TOKEN = "t";
  const url = serve(
    scope,
    ({ headers }) =>
      Response.json(
        headers.get("authorization") === "Bearer t" ? { EUR: 1 } : { error: "expired" },
      ),
  );
  const { service } = await onRedis(scope);
  const { mirror } = await importFromDocs(scope, recipe("An HTTP API"), { service, url });
  await mirror.ready();
  process.env.RATES_TOKEN = "old";
  await assert.rejects(mirror.refresh(), { code: "REJECTED" });
  assert.deepEqual(mirror.get(), { EUR: 1 });
});

test("a CSV file behind a URL", async (scope) => {
  let text = "SKU;Unit price;Since\n007;1.5;2030-01-31\nb;2;\nc;3;\n";
  const url = serve(scope, () => new Response(gzipSync(text)));
  const { mirror } = await importFromDocs(scope, recipe("A CSV file behind a URL"), {
    ...open(scope),
    url,
  });
  await mirror.ready();
  text = "SKU;Unit price;Since\n";
  await assert.rejects(mirror.refresh(), /half the rows are gone/);
  assert.deepEqual(mirror.get().get("007"), {
    sku: "007",
    unitPrice: 1.5,
    since: new Date("2030-01-31Z"),
  });
});

test("a mounted Kubernetes ConfigMap", async (scope) => {
  const directory = process.env.CONFIG_DIR = scope.directory();
  const mount = (maxUploadMb) =>
    mountConfigMap(directory, "settings.json", JSON.stringify({ maxUploadMb }));
  mount(1);
  const { mirror } = await importFromDocs(
    scope,
    recipe("A mounted Kubernetes ConfigMap"),
    open(scope),
  );
  await mirror.ready();
  mount(2);
  await mirror.refresh();
  mount("many");
  await assert.rejects(mirror.refresh(), { code: "REJECTED" });
  assert.deepEqual(mirror.get(), { maxUploadMb: 2 });
});

test("YAML through parse", async (scope) => {
  const url = serve(scope, () => new Response("home:\n  - Zürich\n"));
  const { mirror } = await importFromDocs(scope, recipe("YAML or XML"), { ...open(scope), url });
  assert.deepEqual((await mirror.ready()).get(), { home: ["Zürich"] });
});

test("a CPU-heavy loader in a worker thread", async (scope) => {
  const file = saveModule(scope, recipe("A CPU-heavy loader in a worker thread"));
  const env = { LASTGOOD_REDIS_URL: (await startRedis(scope)).url };
  const [count] = await start(scope, [...RUN[SAME], file], { cwd: root, env }).printed(/^\d+$/m);
  assert.equal(count, "3001134");
});

test("a SQL query", async (scope) => {
  const admin = postgres(process.env.DATABASE_URL = (await startPostgres(scope)).url);
  scope.defer(() => admin.end());
  await admin`create table plans as select 'pro' as id, 900 as cents`;
  const { plans, sql } = await importFromDocs(scope, recipe("A SQL query"), await onRedis(scope));
  scope.defer(() => sql.end());
  await plans.ready();
  await admin`delete from plans`;
  await assert.rejects(plans.refresh(), /the table is empty/);
  assert.equal(plans.get().get("pro").cents, 900);
}, { needs: "initdb" });

test("signing keys that rotate", async (scope) => {
  const [first, second, forged] = await Promise.all(["a", "b", "c"].map(async (kid) => {
    const { publicKey, privateKey } = await generateKeyPair("ES256");
    const token = new SignJWT({ aud: "shop", sub: kid }).setProtectedHeader({ alg: "ES256", kid });
    return { jwk: { ...await exportJWK(publicKey), kid }, token: await token.sign(privateKey) };
  }));
  const keys = [first.jwk];
  let requests = 0;
  const url = serve(scope, () => (requests++, Response.json({ keys })));
  const { service, clock } = openFake(scope);
  const { verify } = await importFromDocs(scope, recipe("Signing keys that rotate"), {
    service,
    url,
  });
  assert.equal((await verify(first.token)).payload.sub, "a");

  await clock.advance("1m");
  keys.push(second.jwk);
  const refusals = Array.from({ length: 20 }, () => failureOf(verify(forged.token)));
  assert.equal((await verify(second.token)).payload.sub, "b");
  for (const { code } of await Promise.all(refusals)) {
    assert.equal(code, "ERR_JWKS_NO_MATCHING_KEY");
  }
  await assert.rejects(verify(forged.token), { code: "ERR_JWKS_NO_MATCHING_KEY" });
  assert.equal(requests, 2);
});

test("feature flags from a webhook", async (scope) => {
  const code = recipe("Feature flags from a webhook");
  const { mirror, replaceFlags, setFlag } = await importFromDocs(scope, code, await onRedis(scope));
  await assert.rejects(setFlag("a", true), { code: "NOT_FOUND" });
  await replaceFlags({ a: false });
  await Promise.all([setFlag("a", true), setFlag("b", true)]);
  await assert.rejects(setFlag("c", "yes"), { code: "REJECTED" });
  assert.deepEqual(mirror.get(), { a: true, b: true });
});

test("a derived dataset", async (scope) => {
  const { service, bg } = await onRedis(scope);
  const { prices } = await importFromDocs(scope, recipe("A derived dataset"), { service });
  await bg.publish("catalogue", [{ id: "lamp", euros: 10 }]);
  for (const USD of [2, 3]) {
    await bg.publish("rates", { USD });
    await until(() => prices.get().get("lamp") === 10 * USD);
  }
});

test("one dataset per tenant", async (scope) => {
  const url = serve(scope, (request) => Response.json(request.url.split("/").at(-1)));
  const { service } = await onRedis(scope);
  const { settings, settingsOf } = await importFromDocs(scope, recipe("One dataset per tenant"), {
    service,
    url,
  });
  await service.ready();
  for (const [tenant, mirror] of settings) assert.equal(mirror.get(), tenant);
  assert.equal(await settingsOf("a/b"), "a%2Fb");
});

test("readers without Redis", async (scope) => {
  const snapshots = scope.directory();
  const [{ bg }, { host }] = await Promise.all([
    onRedis(scope, { snapshots }),
    startNginx(scope, snapshots),
  ]);
  await bg.publish("rates", 1);
  const { reader, rates } = await importFromDocs(scope, recipe("Readers without Redis"), {
    url: `http://${host}`,
  });
  scope.defer(() => reader.close());
  await bg.publish("rates", 2);
  await until(async () => (await rates.refresh(), rates.get() === 2));
}, { needs: "nginx" });

test("testing your own code", (scope) =>
  importFromDocs(scope, recipe("Testing your own code"), {}));

test("with the recipe for Next.js, a build does not connect, and all routes share one service", async (scope) => {
  const redis = await startRedis(scope);
  const code = recipe("Hot reload and build steps", 1);
  const imports = [1, 2].map((n) =>
    `import * as route${n} from ${JSON.stringify(saveModule(scope, code))};\n`
  ).join("");
  assert.equal(await output(scope, [...RUN[SAME], saveModule(scope, imports)], { cwd: root }), "");

  await open(scope, { redis: redis.url }).bg.publish("flags", { sale: true });
  const uses =
    "const [a, b] = [await route1.getFlags(), await route2.getFlags()]; console.log(a.sale, a === b);";
  const app = start(scope, [...RUN[SAME], saveModule(scope, imports + uses)], {
    cwd: root,
    env: { REDIS_URL: redis.url },
  });
  await app.printed(/true true/);
});
