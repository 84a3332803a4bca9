// Format 3, as a program. Running this file writes its samples, unless they are there already.
import assert from "node:assert/strict";
import { changes, defineTables } from "../../mod.ts";
import { serviceOn, writeFormatSamples } from "./formats.js";

const shop = defineTables("shop", {
  tables: { products: { key: "id" }, prices: { key: "sku" }, empty: { key: "id" } },
});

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
  await writeFormatSamples(3, async (bg) => {
    await bg.publish(shop, {
      products: [{ id: 1, at: new Date(5) }, { id: "1" }],
      prices: [{ sku: "x", cents: 1n }],
      empty: [],
    });
    await bg.publish(shop, {
      prices: changes({ put: [{ sku: "a:b", cents: 7n }], remove: ["x"] }),
    });
  });
}
