// A table in agents, beside a Map of what it should hold. The agents use only the public API.
import assert from "node:assert/strict";
import { until } from "./test.js";

/** Enough for a base of more than one part. */
const ROWS = 3000;

/** Gives each agent the `table`, and `rowsOf`, which makes rows from pairs of an id and a price. */
export async function shareTable(...agents) {
  for (const agent of agents) {
    await agent.run((c) => {
      c.table = c.lastgood.defineTable("t", { key: "id" });
      c.rowsOf = (pairs) =>
        pairs.map(([id, price]) => ({ id, price, at: new Date(price), text: `${id} é`.repeat(8) }));
    });
  }
  // `1` and `"1"` are different keys.
  return new Map([["1", 0], ...Array.from({ length: ROWS }, (_, id) => [id, 0])]);
}

/** Publishes all of the model, through the agent's `bg`. */
export function publishAll(agent, model) {
  return agent.run(({ bg, table, rowsOf }, pairs) => bg.publish(table, rowsOf(pairs)), [...model]);
}

/** Applies the change numbered `step` to the model: it sets `count` prices, adds a row and removes one. */
export function nextChange(model, step, count = 2) {
  const ids = Array.from({ length: count }, (_, i) => 200 + (step * count + i) % (ROWS - 200));
  const put = [...ids, `new ${step}`].map((id) => [id, step]);
  for (const [id, price] of put) model.set(id, price);
  model.delete(step);
  return { put, remove: [step] };
}

/** Publishes the result of `nextChange`, through the agent's `bg`. */
export function publishChange(agent, change) {
  return agent.run(
    ({ bg, lastgood, table, rowsOf }, { put, remove }) =>
      bg.publish(table, lastgood.changes({ put: rowsOf(put), remove })),
    change,
  );
}

/** Asserts that the agent's `mirror` comes to this version, and then has exactly the model's rows. */
export async function assertMirrors(agent, version, model) {
  await until(async () => await agent.run(({ mirror }) => mirror.status().version) === version);
  const wrong = await agent.run(async ({ mirror, rowsOf, import: load }, pairs) => {
    const { isDeepStrictEqual } = await load("node:util");
    const [held, expected] = [mirror.get(), new Map(rowsOf(pairs).map((row) => [row.id, row]))];
    return [...new Set([...held.keys(), ...expected.keys()])]
      .filter((key) => !isDeepStrictEqual(held.get(key), expected.get(key)));
  }, [...model]);
  assert.deepEqual(wrong, []);
}

/** As `assertMirrors`, for a new service in the agent, which has to begin from nothing. */
export async function assertStartsWith(agent, options, version, model) {
  await agent.run(async (c, options) => {
    c.running = c.mirror;
    c.fresh = c.lastgood.createService(options);
    c.mirror = await c.fresh.bg.read(c.table).ready();
  }, options);
  await assertMirrors(agent, version, model);
  await agent.run((c) => (c.mirror = c.running, c.fresh.close()));
}
