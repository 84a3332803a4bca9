import { defineDataset, defineTable, fromFile, fromUrl } from "lastgood";
import { csv, lines, ndjson } from "lastgood/formats";

const every = "1h";
const parse = csv({
  columns: { sku: "text", price: "number", since: { type: "date?", header: "From" } },
});
type Price = { sku: string; price: number; since: Date | null };

bg.write(defineTable<Price>("t", { key: "sku" }), fromUrl("http://a/", { parse }), { every });
bg.write(defineDataset<Price[]>("d"), fromFile("a", { parse }), { every, fullEvery: "1d" });
// @ts-expect-error The file has no such column.
bg.write(defineTable<{ id: number }>("t", { key: "id" }), fromUrl("http://a/", { parse }), {
  every,
});
// @ts-expect-error There is no such type.
csv({ columns: { a: "string" } });

const prices = await bg.load("d", fromFile("a", { parse }), { every }).ready();
prices.get()[0] satisfies Price;
// @ts-expect-error It may be null.
prices.get()[0].since satisfies Date;
(await bg.load("d", fromFile("a", { parse: csv() }), { every }).ready()).get()[0]
  .any satisfies string;
(await bg.load("d", fromFile("a", { parse: lines() }), { every }).ready())
  .get() satisfies readonly string[];
(await bg.load("d", fromFile("a", { parse: ndjson<Price>() }), { every }).ready())
  .get()[0] satisfies Price;
