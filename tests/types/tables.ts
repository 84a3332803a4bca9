import { changes, defineDataset, defineTable, defineTables, type Table } from "lastgood";

type Item = { id: number; name: string; category: string; cents: number };
const items = defineTable<Item>("items", { key: "id" });

const mirror = await bg.read(items, {
  indexes: { category: "category" },
  sorted: { name: "name", price: (item) => [item.category, item.cents] },
}).ready({ atLeast: 1 });
const table = mirror.get();
table satisfies Table<Item>;
table.range("price", { prefix: ["tools"], gte: ["tools", 1], after: table.get(1) })[0]
  .cents satisfies number;
table.count("name", { prefix: "Z" });
table.where("category", "tools");
table.where(String("known only when it runs"), 1);
// @ts-expect-error A misspelt name.
table.range("prize");
// @ts-expect-error The same.
table.where("categry", "tools");
// @ts-expect-error A category is text.
table.where("category", 5);
// @ts-expect-error A Date cannot be a key.
defineTable<{ at: Date }>("t", { key: "at" });
defineTable<{ id?: string | null; other: unknown }>("t", { key: "id" });
// @ts-expect-error Names are text.
table.range("name", { gte: 5 });
// @ts-expect-error There is no such field.
bg.read(items, { sorted: { name: "nam" } });

const shop = defineTables<{ items: Item; tags: { tag: string } }>("shop", {
  tables: { items: { key: "id" }, tags: { key: "tag" } },
});
bg.write(shop, ({ previous }) => ({ items: changes({ remove: previous?.items.keys() }) }), {
  every: "1s",
});
const tables =
  (await bg.read(shop, { tables: { items: { sorted: { cents: (item) => item.cents } } } }).ready())
    .get();
tables.items.range("cents", { lt: 5 })[0].name satisfies string;
tables.tags.get("a")?.tag satisfies string | undefined;
// @ts-expect-error That table has no such index.
tables.tags.range("cents");

const inputs = {
  items,
  shop,
  rates: defineDataset<{ eur: number }>("rates"),
  list: defineDataset<string[]>("list"),
};
bg.write("derived", ({ changed }) => {
  if (!changed) return 0;
  [changed.rates, changed.list] satisfies boolean[];
  return changed.items.added.length + changed.shop.tags.removed.length;
}, { inputs });
