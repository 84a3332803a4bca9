import process from "node:process";
import {
  changes,
  createService,
  type Dataset,
  defineDataset,
  defineTable,
  fromUrl,
  type InputValues,
  type LoadContext,
  type Loader,
  type Mirror,
  notModified,
  type SourceContext,
  type Table,
} from "lastgood";
import { z } from "zod";
import { typeOf } from "./same.ts";

const { bg, lock } = createService();
const every = "1s";
const count = defineDataset<number>("count");
const user = defineDataset("user", { schema: z.object({ name: z.string() }) });

typeOf(bg.read(count).get()).is<number | undefined>(true);
typeOf((await bg.read(count).ready()).get()).is<number>(true);
typeOf(bg.read(count, { fallback: 0 }).get()).is<number>(true);
typeOf(bg.read(user, { select: ({ name }) => name, fallback: "" }).get()).is<string>(true);
typeOf(bg.read(count, { fallback: null }).get()).is<number | null>(true);
typeOf(bg.read<number>("count", { fallback: 0 }).get()).is<number>(true);
typeOf(bg.read(fx, { fallback: {} }).get()).is<Rates>(true);
typeOf(bg.read<Date>("date").get()).is<Date | undefined>(true);
typeOf(bg.read("unknown").get()).is<unknown>(true);
typeOf(bg.load("list", () => Promise.resolve(["a"]), { every }).get()).is<string[] | undefined>(
  true,
);
typeOf(bg.load("list", () => ["a"], { every, select: (list) => list.length }).get()).is<
  number | undefined
>(true);
typeOf(bg.load("text", ({ signal }) => String(signal), { every, fallback: "" }).get()).is<string>(
  true,
);
typeOf(await lock("name", () => 1n + 1n)).is<bigint>(true);
bg.write(count, ({ previous = 0 }) => previous + 1, { every, validate: (next) => next > 0 });
bg.pause(user);

// @ts-expect-error: the loader must return the dataset's type
bg.write(count, () => "one", { every });

const day = defineDataset("day", { schema: z.string().transform((text) => new Date(text)) });
bg.write(day, () => "2026-01-01", { every, validate: (next) => next.getTime() > 0 });
bg.write(day, ({ previous }) => Promise.resolve(previous ? notModified : "2026-01-01"), { every });
typeOf(bg.load(day, () => "2026-01-01", { every }).get()).is<Date | undefined>(true);
typeOf(bg.load(day, () => "2026-01-01", { every, fallback: null }).get()).is<Date | null>(true);
typeOf(bg.read(day).get()).is<Date | undefined>(true);
export const asReleased: Dataset<Date> = day;
// @ts-expect-error: neither the schema's input nor its output
bg.write(day, () => 5, { every });

bg.write(count, async ({ previous }) => await previous ? notModified : 1, { every });
typeOf(bg.load("n", async () => await Math.random() ? notModified : [1], { every }).get()).is<
  number[] | undefined
>(true);
typeOf(bg.read(count, { select: async (n) => await `${n}` }).get()).is<string | undefined>(true);
export const generic = <T>(dataset: Dataset<T>): Mirror<T> => bg.read(dataset);

bg.write(count, ({ checkpoint, setCheckpoint }: SourceContext<number, string>) => {
  typeOf(checkpoint).is<string | undefined>(true);
  setCheckpoint("cursor");
  return 1;
}, { every });
const released: Loader<number> = ({ previous = 0 }) => previous;
typeOf(await released({ signal: AbortSignal.abort(), previous: 1, attempt: 1 })).is<number>(true);
process.on("SIGHUP", bg.write(count, released, { every }).refresh);
export const wrapper: Pick<typeof bg, "write"> = { write: (a, b, c) => bg.write(a, b, c) };
export const key: Parameters<typeof bg.load>[0] = "key";
export let reassigned = day;
reassigned = defineDataset<Date>("other");
typeOf(generic(day).get()).is<Date | undefined>(true);

bg.write(fx, fromUrl("http://localhost/"), { every });
typeOf(bg.load("u", fromUrl("http://localhost/"), { every }).get()).is<unknown>(true);
typeOf(bg.load("u", fromUrl<string[]>("http://localhost/"), { every }).get()).is<
  string[] | undefined
>(true);
typeOf(bg.load("u", fromUrl("http://localhost/", { parse: (r) => r.text() }), { every }).get()).is<
  string | undefined
>(true);
bg.write(day, fromUrl("http://localhost/"), { every });

bg.write(count, ({ inputs }) => {
  typeOf(inputs.day).is<Date>(true);
  typeOf(inputs.other).is<unknown>(true);
  return inputs.fx.EUR;
}, { inputs: { fx, day, other: "other" }, validate: (next) => next > 0 });
typeOf(bg.load("name", ({ inputs }) => inputs.user.name, { inputs: { user } }).get()).is<
  string | undefined
>(true);

await bg.publish(count, 1);
await bg.publish(count, (previous) => previous + 1, { validate: (next) => next > 0 });
await bg.publish(day, "2026-01-01");
await bg.publish("any", { beta: true }, { validate: (next) => next.beta });
// @ts-expect-error: not the dataset's type
await bg.publish(count, "one");

type Product = { id: number; brand: string; tags: string[] };
const lamp: Product = { id: 1, brand: "acme", tags: [] };
const products = defineTable<Product>("products", { key: "id" });
bg.write(products, () => [lamp], {
  every,
  validate: (next, previous) => next.size >= (previous?.size ?? 0),
});
bg.write(products, async function* () {
  yield lamp;
}, { every });
bg.write(products, async ({ checkpoint, previous }) => {
  typeOf(previous).is<Table<Product> | undefined>(true);
  return await checkpoint ? changes({ put: [lamp], remove: [2] }) : [lamp];
}, { every });
bg.write(products, fromUrl("http://localhost/"), { every });
await bg.publish(products, changes({ remove: [1] }));
await bg.publish(products, [lamp]);
await bg.publish(products, (table) => changes({ put: [{ ...table.get(1)!, brand: "b" }] }));
const indexed = await bg.read(products, { indexes: { brand: (p) => p.brand, tag: (p) => p.tags } })
  .ready();
typeOf(indexed.get().where("brand", "acme")).is<readonly Product[]>(true);
typeOf(bg.load(products, () => [lamp], { every, indexes: { id: (p) => p.id } }).get()).is<
  Table<Product> | undefined
>(true);
indexed.onChange((table, previous) => table.diff(previous).added);
export const asMap: ReadonlyMap<string | number, Product> = indexed.get();
bg.write(count, ({ inputs }) => inputs.products.size, { inputs: { products } });
const days = defineTable("days", {
  key: (row) => row.at.getTime(),
  schema: z.object({ at: z.string().transform((text) => new Date(text)) }),
});
bg.write(days, () => [{ at: "2026-01-01" }], { every });
// @ts-expect-error: no such field
defineTable<Product>("products", { key: "sku" });
// @ts-expect-error: not a Product
bg.write(products, () => [{ id: 1 }], { every });

// `previous` may be annotated as the dataset's type or a wider one.
const ofText = ({ previous }: LoadContext<string>) => previous?.length ?? 0;
// @ts-expect-error: `previous` is a number
bg.write(count, ({ previous }: LoadContext<string>) => previous?.length ?? 0, { every });
// @ts-expect-error: `previous` is a number
bg.write(count, (_: SourceContext<string, string>) => 1, { every });
// @ts-expect-error: `previous` is a number
bg.load(count, ofText, { every });
// @ts-expect-error: `previous` is a number
bg.load(count, ofText, { every, fallback: null });
// @ts-expect-error: `previous` can be null
bg.write(defineDataset<number | null>("n"), (_: LoadContext<number>) => 1, { every });
// @ts-expect-error: `previous` is the schema's output
bg.write(day, (_: LoadContext<string>) => "2026-01-01", { every });
// @ts-expect-error: `previous` is a table, not an array
bg.write(products, (_: LoadContext<Product[]>) => [lamp], { every });
// @ts-expect-error: `previous` has other rows
bg.load(products, (_: LoadContext<Table<string>>) => [lamp], { every });
bg.write(count, (_: LoadContext<number | string>) => 1, { every });
bg.write(count, (_: LoadContext<unknown>) => 1, { every });
bg.write(count, (_: { signal: AbortSignal }) => 1, { every });
bg.write(count, ({ previous = 0 }: { previous?: number }) => previous, { every });
bg.write(defineDataset<number | undefined>("n"), (_: LoadContext<number>) => 1, { every });
bg.write(products, (_: LoadContext<Table<Product>>) => [lamp], { every });
bg.write(products, (_: LoadContext<ReadonlyMap<unknown, Product>>) => [lamp], { every });
// With no declared type, there is nothing to hold the annotation against.
typeOf(bg.load("n", ofText, { every }).get()).is<number | undefined>(true);
bg.write(defineDataset("untyped"), ofText, { every });
bg.write(defineTable("untyped", { key: "id" }), (_: LoadContext<Table<Product>>) => [lamp], {
  every,
});
typeOf(bg.load(defineDataset("untyped"), () => 1, { every })).is<Mirror<unknown>>(true);
typeOf(bg.load(defineDataset("untyped"), ({ previous }) => previous, { every })).is<
  Mirror<unknown>
>(true);
typeOf(bg.load(defineTable("untyped", { key: "id" }), () => [lamp], { every })).is<
  Mirror<Table<unknown>>
>(true);
typeOf(bg.load(defineDataset("n", { schema: z.number() }), () => 1, { every })).is<Mirror<number>>(
  true,
);
typeOf(
  bg.load(defineTable("n", { key: "id", schema: z.object({ id: z.number() }) }), () => [lamp], {
    every,
  }),
).is<Mirror<Table<{ id: number }>>>(true);
export function genericWriters<T>(
  dataset: Dataset<T>,
  either: Dataset<T> | string,
  loader: Loader<T>,
) {
  bg.write(dataset, loader, { every });
  bg.write(either, loader, { every });
  bg.write<T>(dataset, loader, { every });
  bg.write(dataset, (context) => loader(context), { every });
  typeOf(bg.load(dataset, loader, { every })).is<Mirror<T>>(true);
}

// A typed checkpoint together with typed inputs.
const inputs = { day, products, other: "other" };
type Context = SourceContext<number, string, InputValues<typeof inputs>>;
function derive({ checkpoint, setCheckpoint, inputs }: Context) {
  typeOf(checkpoint).is<string | undefined>(true);
  typeOf(inputs.day).is<Date>(true);
  typeOf(inputs.products).is<Table<Product>>(true);
  typeOf(inputs.other).is<unknown>(true);
  // @ts-expect-error: not the checkpoint's type
  setCheckpoint(1);
  return inputs.products.size;
}
bg.write(count, derive, { inputs });
typeOf(bg.load("n", derive, { inputs }).get()).is<number | undefined>(true);
typeOf(bg.load(count, derive, { inputs, fallback: null }).get()).is<number | null>(true);
bg.write(count, (_: SourceContext<number, string, { day: Date }>) => 1, { inputs });
// @ts-expect-error: the loader needs more inputs
bg.write(count, derive, { inputs: { day } });
// @ts-expect-error: `day` holds a Date
bg.write(count, (_: SourceContext<number, string, { day: string }>) => 1, { inputs });
