// Draws docs/dashboard.png from a small real fleet: deno run -A scripts/screenshot.js
import { hostname } from "node:os";
import { join } from "node:path";
import { dashboard } from "../lib/http/mod.ts";
import { changes, defineTable } from "../mod.ts";
import { openPage } from "../tests/support/browser.js";
import { serve } from "../tests/support/http.js";
import { root } from "../tests/support/process.js";
import { startRedis } from "../tests/support/redis.js";
import { open } from "../tests/support/services.js";
import { Scope, until } from "../tests/support/test.js";

await Scope.run(async (scope) => {
  const { url: redis } = await startRedis(scope);
  const [worker, ...readers] = [1, 2, 3, 4, 5].map(() => open(scope, { redis, namespace: "shop" }));
  const rows = { "fx:rates": 170, "stock-levels": 3000 };
  for (const [key, length] of Object.entries(rows)) {
    let loads = 0;
    worker.bg.write(key, async () => {
      await new Promise((done) => setTimeout(done, 40 + 200 * Math.random()));
      if (key === "stock-levels" && ++loads > 14) throw new Error("The warehouse answered 502");
      return Array.from({ length }, Math.random);
    }, { every: "1s", retry: false });
    for (const { bg } of readers) bg.read(key);
  }
  await until(async () =>
    (await worker.bg.status())
      .every(({ loads }) => loads.length === 20)
  );

  const prices = defineTable("prices", { key: "sku", rollout: { steps: [1, "50%"], bake: "30s" } });
  const select = (table) => table.get("A-7").cents.toFixed();
  await worker.bg.publish(
    prices,
    Array.from({ length: 20_000 }, (_, i) => ({ sku: `A-${i}`, cents: 100 + i })),
  );
  await Promise.all(readers.map(({ bg }) => bg.read(prices, { select }).ready()));
  await until(async () => (await worker.bg.status()).every((each) => each.readers === 4));
  await worker.bg.publish(
    prices,
    changes({ put: [{ sku: "A-7", cents: null }, { sku: "A-8", cents: 95 }] }),
  );
  await worker.bg.awaitRollout(prices).catch(() => {});

  const url = serve(scope, dashboard(worker.service, { token: "demo", showValues: true }));
  const viewport = { width: 1280, height: 600 };
  const { page } = await openPage(scope, `${url}/#token=demo`, { viewport });
  // The machine's own name does not belong in the manual.
  await page.route(/data=/, async (route) => {
    const response = await route.fetch();
    await route.fulfill({
      response,
      body: (await response.text()).replaceAll(`${hostname()}:`, "web:"),
    });
  });
  await page.getByRole("button", { name: "prices" }).click();
  await page.getByText("107 -> null").waitFor();
  await page.screenshot({ path: join(root, "docs/dashboard.png"), fullPage: true });
});
