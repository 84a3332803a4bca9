// Format 3, as a program. Running this file writes its samples, unless they are there already.
import assert from "node:assert/strict";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { changes, defineTables } from "../../mod.ts";
import { root } from "../support/process.js";
import { open } from "../support/services.js";
import { Scope } from "../support/test.js";
import { MEDIA } from "./media.js";

export const FOLDER = join(root, "tests/stored/format_3");
const shop = defineTables("shop", {
  tables: { products: { key: "id" }, prices: { key: "sku" }, empty: { key: "id" } },
});
const serviceOn = (scope, medium) =>
  open(scope, medium.open ? { snapshots: medium.open() } : { redis: medium.url });

export async function assertSampleOpens(scope, medium) {
  const { bg } = serviceOn(scope, medium);
  const { products, prices, empty } = (await bg.read(shop).ready()).get();
  assert.deepEqual(
    new Map(products),
    new Map([[1, { id: 1, at: new Date(5) }], ["1", { id: "1" }]]),
  );
  assert.deepEqual([[...prices.values()], empty.size], [[{ sku: "a:b", cents: 7n }], 0]);
  assert.equal((await bg.publish(shop, { empty: changes({ put: [{ id: 1 }] }) })).changed, true);
}

if (import.meta.main) {
  mkdirSync(FOLDER);
  for (const name of ["redis", "files"]) {
    await Scope.run(async (scope) => {
      const medium = await MEDIA[name](scope);
      const { bg, close } = serviceOn(scope, medium);
      await bg.publish(shop, {
        products: [{ id: 1, at: new Date(5) }, { id: "1" }],
        prices: [{ sku: "x", cents: 1n }],
        empty: [],
      });
      await bg.publish(shop, {
        prices: changes({ put: [{ sku: "a:b", cents: 7n }], remove: ["x"] }),
      });
      await close();
      writeFileSync(
        join(FOLDER, `${name}.json`),
        `${JSON.stringify(await medium.dump(), null, 2)}\n`,
      );
    });
  }
}
