// Runs the recipes of docs/rollouts.md.
import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { defineDataset } from "../../mod.ts";
import { codeUnder, importFromDocs, saveModule } from "../support/docs.js";
import { finish, RUN, SAME } from "../support/process.js";
import { startRedis } from "../support/redis.js";
import { untilReported } from "../support/rollouts.js";
import { open } from "../support/services.js";
import { test, until } from "../support/test.js";

const recipe = (heading) => codeUnder("docs/rollouts.md", heading)[0];

test("a Hono error handler rejects the version that its request used", async (scope) => {
  const { service, bg } = open(scope);
  const prices = defineDataset("prices", { rollout: { steps: [1], bake: "1h" } });
  await bg.publish(prices, { apple: 1 });
  const { app } = await importFromDocs(scope, recipe("In a Hono error handler"), { service });
  await untilReported(async () => (await bg.status())[0], 1);
  assert.equal((await app.request("/price/toString")).status, 404);

  await bg.publish(prices, { apple: "2" });
  await until(async () => (await app.request("/price/apple")).status === 500);
  await assert.rejects(bg.awaitRollout(prices), { code: "REJECTED", message: /toFixed/ });
  await until(async () => await (await app.request("/price/apple")).text() === "1.00");
});

test("a script in CI publishes, and ends with the verdict", async (scope) => {
  const { url } = await startRedis(scope);
  const file = saveModule(scope, recipe("Publishing from CI").replace('"30s"', '"200ms"'));
  const publish = (rules) => {
    writeFileSync(join(dirname(file), "rules.json"), JSON.stringify(rules));
    return finish(scope, [...RUN[SAME], file], {
      cwd: dirname(file),
      env: { LASTGOOD_REDIS_URL: url },
    });
  };
  assert.equal((await publish(["a"])).code, 0);
  const { bg } = open(scope, { redis: url });
  const mirror = await bg.read("rules", { select: (rules) => rules.join() }).ready();
  await untilReported(async () => (await bg.status())[0], 1);

  const halted = await publish({ not: "a list" });
  assert.equal(halted.code, 1);
  assert.match(halted.stderr, /was stopped.*join/);
  assert.equal((await publish(["a", "b"])).code, 0);
  assert.equal(mirror.get(), "a,b");
});
