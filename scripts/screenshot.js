// Draws docs/dashboard.png from a small real fleet: deno run -A scripts/screenshot.js
import { join } from "node:path";
import { dashboard } from "../lib/http/mod.ts";
import { openPage } from "../tests/support/browser.js";
import { serve } from "../tests/support/http.js";
import { root } from "../tests/support/process.js";
import { startRedis } from "../tests/support/redis.js";
import { open } from "../tests/support/services.js";
import { Scope, until } from "../tests/support/test.js";

await Scope.run(async (scope) => {
  const { url: redis } = await startRedis(scope);
  const [worker, ...readers] = [1, 2, 3].map(() => open(scope, { redis, namespace: "shop" }));
  const rows = { "fx:rates": 170, "feature-flags": 40, "catalogue": 90_000, "stock-levels": 3000 };
  for (const [key, length] of Object.entries(rows)) {
    let loads = 0;
    worker.bg.write(key, async () => {
      await new Promise((done) => setTimeout(done, 40 + 200 * Math.random()));
      if (key === "stock-levels" && ++loads > 14) throw new Error("The warehouse answered 502");
      return Array.from({ length }, Math.random);
    }, { every: key === "fx:rates" ? "1m" : "1s", retry: false });
    for (const { bg } of readers) bg.read(key);
  }
  await until(async () =>
    (await worker.bg.refresh("fx:rates"), await worker.bg.status())
      .every(({ loads }) => loads.length === 20)
  );

  const url = serve(scope, dashboard(worker.service, { token: "demo" }));
  const viewport = { width: 1280, height: 600 };
  const { page } = await openPage(scope, `${url}/#token=demo`, { viewport });
  await page.getByRole("button", { name: "fx:rates" }).click();
  await page.getByText("Versions").waitFor();
  await page.screenshot({ path: join(root, "docs/dashboard.png"), fullPage: true });
});
