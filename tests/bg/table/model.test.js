// Random operations on a table, checked against a plain Map.
import assert from "node:assert/strict";
import fc from "fast-check";
import { changes, defineTable } from "../../../mod.ts";
import { startProxy } from "../../support/proxy.js";
import { startRedis } from "../../support/redis.js";
import { ON_REQUEST, open } from "../../support/services.js";
import { sorted } from "../../support/tables.js";
import { test, until } from "../../support/test.js";

const READ = {
  indexes: { shade: (row) => row.shade, tag: (row) => row.tags },
  push: false,
  every: Infinity,
};

const step = fc.record({
  kind: fc.oneof(
    { weight: 30, arbitrary: fc.constant("few") },
    {
      weight: 8,
      arbitrary: fc.constantFrom("many", "full", "churn", "pin", "unpin", "unpin", "join"),
    },
  ),
  by: fc.nat(2),
  seed: fc.nat(),
  pulls: fc.array(fc.nat(9), { maxLength: 2 }),
});

function diffOf(next, previous) {
  const keys = (of, test) => sorted([...of.keys()].filter(test));
  return {
    added: keys(next, (key) => !previous.has(key)),
    changed: keys(next, (key) => previous.has(key) && previous.get(key).n !== next.get(key).n),
    removed: keys(previous, (key) => !next.has(key)),
  };
}

function assertHolds(table, model) {
  assert.equal(table.size, model.size);
  for (const [key, row] of table) assert.equal(row.n, model.get(key).n);
  for (const [name, value] of [["shade", 1], ["tag", 2]]) {
    const expected = [...model.values()].filter((row) =>
      [READ.indexes[name](row)].flat().includes(value)
    );
    assert.deepEqual(
      sorted(table.where(name, value).map(({ n }) => n)),
      sorted(expected.map(({ n }) => n)),
    );
  }
}

/** Two writers and a publisher take turns. Readers pull now and then, and so miss stretches. */
async function run(TABLE, services, seed, steps) {
  const { bg, events } = services[2];
  let given;
  const writers = [...new Set(services.slice(0, 2))].map((each) =>
    each.bg.write(TABLE, () => given, { ...ON_REQUEST, immediate: false, history: 4 })
  );
  const versions = new Map();
  const readers = [];
  const held = [];
  let [model, latest, pinned, count, firstKey] = [new Map(), undefined, undefined, 0, 0];

  for (
    const { kind, by, seed: own, pulls } of [
      { kind: "many", by: 0, seed, pulls: [] },
      ...fc.sample(step, { seed, numRuns: steps }),
    ]
  ) {
    let state = own % 2147483646 + 1;
    const random = (below) => (state = state * 48271 % 2147483647) % below;
    const rowOf = (id) => ({
      id,
      n: ++count,
      shade: random(4),
      tags: [random(5), random(5)],
      pad: "x".repeat(random(80)),
    });
    if (kind === "pin") {
      await bg.pin(TABLE, pinned = (await bg.history(TABLE)).at(-1 - by % 2)?.version ?? latest);
    } else if (kind === "unpin") pinned = await bg.unpin(TABLE);
    else if (kind === "join") readers[random(9)] = undefined;
    else {
      const next = new Map(model);
      if (kind === "churn") firstKey += 900;
      const keys = new Set(
        Array.from({ length: kind === "few" ? 1 + random(3) : 700 }, () => firstKey + random(1000)),
      );
      const [put, remove] = [
        [],
        kind === "churn" ? [...model.keys()].filter((key) => !keys.has(key)) : [],
      ];
      for (const key of keys) random(4) === 0 ? remove.push(key) : put.push(rowOf(key));
      for (const row of put) next.set(row.id, row);
      for (const key of remove) next.delete(key);
      given = kind === "full" || !latest ? next.values() : changes({ put, remove });
      ({ version: latest } = await (writers[by]?.refresh() ?? bg.publish(TABLE, given)));
      versions.set(latest, model = next);
    }
    // The first reader follows every version.
    for (const i of [0, ...pulls]) {
      const reader = readers[i] ??= bg.read(TABLE, READ);
      const [before, beforeModel] = [reader.get(), versions.get(reader.status().version)];
      await reader.refresh();
      const expected = versions.get(pinned ?? latest);
      assertHolds(reader.get(), expected);
      if (!before) continue;
      const { added, changed, removed } = reader.get().diff(before);
      assert.deepEqual(
        { added: sorted(added), changed: sorted(changed), removed: sorted(removed) },
        diffOf(expected, beforeModel),
      );
      if (held.length < 20) held.push([before, beforeModel]);
    }
  }
  for (const [table, model] of held) assertHolds(table, model);
  assert.deepEqual(events("mirror:error"), []);
  return versions;
}

for (const packed of [false, true]) {
  const [TABLE, kind] = [
    defineTable("t", { key: "id", packed }),
    packed ? "a packed table" : "a table",
  ];
  for (const seed of [1, 2, 3]) {
    test(`embedded, ${kind} agrees with the model: seed ${seed}`, (scope) => {
      const service = open(scope);
      return run(TABLE, [service, service, service], seed, 300);
    });
  }

  test(`on Redis, ${kind} agrees with the model, also for a mirror that is cut off now and then`, async (scope) => {
    const redis = await startRedis(scope);
    const proxy = await startProxy(scope, redis.port);
    const mirror = open(scope, { redis: proxy.url }).bg.read(TABLE, { indexes: READ.indexes });
    const seen = [];
    mirror.onChange((table) =>
      seen.push([table, mirror.status().version]) % 40 === 0 && proxy.cut()
    );
    const services = [0, 1, 2].map(() => open(scope, { redis: redis.url }));
    const versions = await run(TABLE, services, 4, 400);
    const [{ version }] = await services[0].bg.status();
    await until(() => mirror.status().version === version);
    for (const [table, version] of seen) assertHolds(table, versions.get(version));
  });
}
