import { setTimeout as sleep } from "node:timers/promises";
import { changes, defineTable } from "../../mod.ts";

export const PRODUCTS = defineTable("products", { key: "id" });

/** A row of about 200 bytes, which does not compress to nothing. */
export const product = (id, more) => ({
  id,
  name: Math.sin(String(id).length + Number(id) || 0).toString(36),
  price: 5,
  tags: ["a"],
  at: new Date(0),
  ...more,
});
export const products = (count) => Array.from({ length: count }, (_, id) => product(id));
export const sorted = (items) => [...items].sort((a, b) => a < b ? -1 : 1);

export const SEGMENTS = "lastgood:default:segments:{products}";

/** The ids of the segments that Redis holds, by their keys and not by lastgood's own list. */
export async function segmentsIn(redis) {
  return (await redis.call("KEYS", "lastgood:default:segment:*")).map((key) =>
    key.split(":").at(-1)
  ).sort();
}

/** For an agent: publishes a base of several parts, and a delta. */
export async function publishTable({ bg, lastgood }) {
  const table = lastgood.defineTable("table", { key: "id" });
  await bg.publish(table, Array.from({ length: 20_000 }, (_, id) => ({ id })));
  await bg.publish(table, lastgood.changes({ remove: [1] }));
}

export async function sizeOfTable({ bg, lastgood }) {
  return (await bg.read(lastgood.defineTable("table", { key: "id" })).ready()).get().size;
}

/** Publishes `changeOf(1)`, `changeOf(2)` and so on, about `perSecond` of them, until it is stopped. */
export function keepChanging(scope, bg, perSecond, changeOf = counted, table = PRODUCTS) {
  const stream = { count: 0, isOn: true, stop: () => (stream.isOn = false, running) };
  const startedAt = performance.now();
  const running = (async () => {
    while (stream.isOn) {
      stream.version = (await bg.publish(table, changeOf(stream.count + 1))).version;
      await sleep(startedAt + 1000 * ++stream.count / perSecond - performance.now());
    }
  })();
  scope.defer(stream.stop);
  return stream;
}

/** A change whose number `countIn` finds. */
export const counted = (count, more) => changes({ put: [{ id: "count", count, ...more }] });
export const countIn = (mirror) => mirror.get()?.get("count")?.count ?? 0;

/** A change that gives a new price to `count` rows. */
export const repriced = (rows, from, count) =>
  changes({ put: rows.slice(from, from + count).map((row) => ({ ...row, price: Math.random() })) });
