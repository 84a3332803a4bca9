// Tables in a fleet that runs a release beside today's code.
import assert from "node:assert/strict";
import { heals } from "../support/fleet.js";
import { bothWays } from "../support/side_by_side.js";
import {
  assertMirrors,
  assertStartsWith,
  nextChange,
  publishAll,
  publishChange,
  shareTable,
} from "../support/table_agents.js";

const SINCE = { since: "0.2.0" };

/** Starts a mirror that only pushes can move. */
const follow = (agent) => agent.run((c) => void (c.mirror = c.bg.read(c.table, { every: "1h" })));

/** Registers a loader that returns the agent's `next`. */
const register = (agent) =>
  agent.run((c) => {
    c.writer = c.bg.write(c.table, () => c.next, { every: "1h", immediate: false });
  });

function loadAll(agent, model) {
  return agent.run((c, pairs) => (c.next = c.rowsOf(pairs), c.writer.refresh()), [...model]);
}

function loadChange(agent, change) {
  return agent.run((c, { put, remove }) => {
    c.next = c.lastgood.changes({ put: c.rowsOf(put), remove });
    return c.writer.refresh();
  }, change);
}

/** The manifest is a line of JSON after the value's header, and is never compressed. */
async function manifestOf(redis, version) {
  const stored = await redis.call("HGET", "lastgood:default:dataset:{t}", `value:${version}`);
  return JSON.parse(/\{"(rows|bytes|digest|base|deltas)":.*/.exec(stored)[0]);
}

/** A mirror that cannot use a delta says so and takes the whole table, which would hide the fault. */
function assertNoErrors(...agents) {
  for (const type of ["mirror:error", "writer:error", "writer:repair", "load:failure"]) {
    assert.deepEqual(agents.flatMap((agent) => agent.events(type)), []);
  }
}

bothWays("loaders take turns with whole rows, and agree on what has changed", async (a, b) => {
  const model = await shareTable(a, b);
  await Promise.all([follow(a), follow(b), register(a)]);
  const first = await loadAll(a, model);
  await assertMirrors(b, first.version, model);
  await a.run(({ writer }) => writer.close());

  await register(b);
  assert.deepEqual(await loadAll(b, model), { version: first.version, changed: false });
  nextChange(model, 1);
  await assertMirrors(a, (await loadAll(b, model)).version, model);
  await b.run(({ writer }) => writer.close());

  await register(a);
  await assertMirrors(b, (await loadChange(a, nextChange(model, 2))).version, model);
  for (const agent of [a, b]) {
    const history = await agent.run(({ bg }) => bg.history("t"));
    assert.deepEqual(
      history.slice(0, 2).map((
        { rows, added, changed, removed },
      ) => [rows, added, changed, removed]),
      [[model.size, 1, 2, 1], [model.size, 1, 2, 1]],
    );
  }
  assertNoErrors(a, b);
}, SINCE);

bothWays(
  "they take turns with changes, through merges of deltas and a new base",
  async (a, b, redis) => {
    const model = await shareTable(a, b);
    await Promise.all([follow(a), follow(b)]);
    let { version } = await publishAll(a, model);
    let step = 0;

    // The steps are the same both ways round, so each side gets to compact what both have written.
    async function changeUntil(count, happened) {
      for (let done = false; !done;) {
        assert.ok(++step < 150, `It never happened: ${happened}`);
        const before = await manifestOf(redis, version);
        ({ version } = await publishChange(step % 2 ? b : a, nextChange(model, step, count)));
        done = happened(before, await manifestOf(redis, version));
      }
      for (const agent of [a, b]) {
        await assertMirrors(agent, version, model);
        await assertStartsWith(agent, { redis: redis.url }, version, model);
      }
    }
    const merged = (before, after) =>
      after.base.id === before.base.id && after.deltas.length < before.deltas.length;
    await changeUntil(2, merged);
    await changeUntil(400, (before, after) => after.base.id !== before.base.id);
    // One more change each, on top of the new base.
    for (const _ of [a, b]) await changeUntil(2, () => true);
    assertNoErrors(a, b);
  },
  SINCE,
);

bothWays(
  "one pins its table, and the other restores both versions after a wipe",
  async (a, b, redis) => {
    const model = await shareTable(a, b);
    await publishAll(a, model);
    const pinned = await publishChange(a, nextChange(model, 1));
    const pinnedModel = new Map(model);
    await Promise.all([follow(a), follow(b), register(b)]);
    await loadChange(b, nextChange(model, 2));
    await a.run(({ bg }, version) => bg.pin("t", version), pinned.version);
    const latest = await loadChange(b, nextChange(model, 3));
    await assertMirrors(b, pinned.version, pinnedModel);

    // Were the loader to run, it would fail: what comes back is what the writer remembers.
    await b.run((c) => void (c.next = null));
    await redis.call("FLUSHALL");
    await heals(async () => (await a.run(({ bg }) => bg.status()))[0].version === pinned.version);
    await assertStartsWith(a, { redis: redis.url }, pinned.version, pinnedModel);
    await a.run(({ bg }) => bg.unpin("t"));
    await assertStartsWith(a, { redis: redis.url }, latest.version, model);
    await assertMirrors(b, (await publishChange(a, nextChange(model, 4))).version, model);
  },
  SINCE,
);
