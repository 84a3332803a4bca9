// Checkpoints and inputs in a fleet that runs a release beside today's code.
import assert from "node:assert/strict";
import { heals, publish, register } from "../support/fleet.js";
import { bothWays } from "../support/side_by_side.js";
import { until } from "../support/test.js";

const SINCE = { since: "0.2.0" };
const MANUAL = { every: "1h", immediate: false };

/**
 * Runs one load of "k" in this agent, and resolves to the checkpoint that it was given. Without a
 * `value`, the loader returns `notModified`. Its writer then closes, so that the agents take turns.
 */
function load(agent, step) {
  return agent.run(
    async ({ bg, lastgood }, { value, note }, options) => {
      let given;
      const writer = bg.write("k", ({ checkpoint, setCheckpoint }) => {
        given = checkpoint;
        if (note !== undefined) setCheckpoint(note);
        return value ?? lastgood.notModified;
      }, options);
      await writer.refresh();
      await writer.close();
      return given;
    },
    step,
    MANUAL,
  );
}

bothWays(
  "each is given the other's checkpoint, until the value changes without one",
  async (a, b) => {
    const note = { cursor: "é\n1", pages: [1, null] };
    assert.equal(await load(a, { value: 1, note }), undefined);
    assert.deepEqual(await load(b, { note: 0 }), note);
    assert.equal((await a.run(({ bg }) => bg.history("k"))).length, 1);
    assert.equal(await load(a, { value: 1 }), 0);
    assert.equal(await load(b, { value: 2 }), 0);
    assert.equal(await load(a, { value: 3, note: "three" }), undefined);
    await b.run(({ bg }) => bg.publish("k", 4));
    assert.equal(await load(a, { value: 5 }), undefined);
  },
  SINCE,
);

bothWays(
  "one restores the other's checkpoint after a wipe, and obeys its `full`",
  async (a, b, redis) => {
    await load(a, { value: 1, note: "cursor" });
    await register(b, "k", MANUAL);
    const refresh = (options) =>
      a.run(async ({ bg }, options) => (await bg.refresh("k", options), bg.get("k")), options);
    await b.run((c) => {
      c.load = ({ checkpoint, setCheckpoint }) => (setCheckpoint(checkpoint), checkpoint ?? "none");
      return c.writer.refresh();
    });

    await redis.call("FLUSHALL");
    await heals(async () => {
      const [status] = await a.run(({ bg }) => bg.status());
      return status.version && status.writers === 1;
    });
    assert.equal(await refresh({}), "cursor");
    assert.equal(await refresh({ full: true }), "none");
  },
  SINCE,
);

const derive = (agent) =>
  agent.run((c) => {
    c.derived = c.bg.write("sum", ({ inputs }) => inputs.k + inputs.other, {
      inputs: { k: "k", other: "other" },
    });
  });
const sumIs = (agent, value) =>
  until(async () => await agent.run(({ bg }) => bg.get("sum")) === value);

bothWays("one derives from what the other loads, publishes and pins", async (a, b) => {
  await register(a, "k", MANUAL);
  await derive(b);
  const { version } = await publish(a, 1);
  await a.run(({ bg }) => bg.publish("other", 10));
  await sumIs(a, 11);
  await publish(a, 2);
  await sumIs(a, 12);
  await a.run(({ bg }, version) => bg.pin("k", version), version);
  await sumIs(a, 11);
  const status = (await a.run(({ bg }) => bg.status())).find(({ key }) => key === "sum");
  assert.deepEqual([status.state, status.inputs.sort()], ["fresh", ["k", "other"]]);
}, SINCE);

bothWays("a change of an input loads once between them, and one carries on alone", async (a, b) => {
  const set = (key, value) => a.run(({ bg }, key, value) => bg.publish(key, value), key, value);
  const loads = () =>
    [a, b].flatMap((each) => each.events("load:success")).filter(({ key }) => key === "sum");
  await Promise.all([set("k", 0), set("other", 10)]);
  await derive(a);
  await sumIs(b, 10);
  await derive(b);
  await until(async () => (await a.run(({ bg }) => bg.status())).some((s) => s.writers === 2));
  for (const value of [1, 2, 3]) {
    await set("k", value);
    await sumIs(b, 10 + value);
  }
  await a.run(({ derived }) => derived.close());
  await set("k", 4);
  await sumIs(a, 14);
  await b.run(({ derived }) => derived.close());
  assert.deepEqual(loads().map(({ changed }) => changed), [true, true, true, true, true]);
}, SINCE);
