import assert from "node:assert/strict";
import { changes, defineTable } from "../../../mod.ts";
import { generator } from "../../support/random.js";
import { contract, open } from "../../support/services.js";
import { test } from "../../support/test.js";

const table = defineTable("t", { key: "id" });
const idsOf = (rows) => rows.map(({ id }) => id);

for (const seed of [1, 2]) {
  test(`seed ${seed}: every version's ranges are those of a sorted array`, async (scope) => {
    const random = generator(seed);
    const below = (n) => Math.floor(random() * n);
    const word = () => Array.from({ length: below(4) }, () => random.pick([..."aZé😀"])).join("");
    const pair = () => [random.pick(["a", "ab", "b"]), below(50)];
    const INDEXES = {
      n: {
        value: ({ n }) => n,
        bound: () => below(320) - 10,
        text: (n) => String(n + 1000).padStart(5, "0"),
      },
      word: { value: ({ word }) => word, bound: word, prefix: word, text: (word) => word },
      pair: {
        value: ({ pair }) => pair,
        bound: pair,
        prefix: () => pair().slice(0, below(3)),
        text: (pair) =>
          pair.map((item) => `${typeof item === "number" ? item + 100 : item}\0`).join(""),
      },
    };
    const { bg } = open(scope);
    const model = new Map();
    const newRow = (id) => ({
      id,
      n: below(10) ? below(300) : undefined,
      word: word(),
      pair: pair(),
    });
    const sorted = { n: "n", word: "word", pair: INDEXES.pair.value };
    const mirror = bg.read(table, { sorted });
    await bg.publish(table, []);
    await mirror.ready();
    const versions = [];

    function check({ held, rows }) {
      const name = random.pick(Object.keys(INDEXES));
      const { value, bound, prefix, text } = INDEXES[name];
      // The model orders by text alone, and so shares no logic with the index.
      const order = (a, b) => a < b ? -1 : Number(a > b);
      const byRow = (a, b) => order(text(value(a)), text(value(b))) || a.id - b.id;
      const bounds = {
        [random.pick(["gt", "gte"])]: below(2) ? bound() : undefined,
        [random.pick(["lt", "lte"])]: below(2) ? bound() : undefined,
        prefix: below(3) ? undefined : prefix?.(),
      };
      const TESTS = {
        gt: (a, b) => a > b,
        gte: (a, b) => a >= b,
        lt: (a, b) => a < b,
        lte: (a, b) => a <= b,
        prefix: (a, b) => a.startsWith(b),
      };
      const within = rows.filter((row) =>
        value(row) !== undefined && Object.entries(bounds)
          .every(([kind, given]) =>
            given === undefined || TESTS[kind](text(value(row)), text(given))
          )
      ).sort(byRow);
      assert.equal(held.count(name, bounds), within.length);

      const after =
        [undefined, random.pick(within), { ...newRow(below(4000)), n: below(300) }][below(3)];
      const [reverse, offset, limit] = [
        below(2) === 0,
        below(2) * below(700),
        below(2) ? below(900) : undefined,
      ];
      const expected = (reverse ? within.reverse() : within)
        .filter((row) => !after || (reverse ? -1 : 1) * byRow(row, after) > 0).slice(offset).slice(
          0,
          limit,
        );
      assert.deepEqual(
        idsOf(held.range(name, { ...bounds, after, reverse, offset, limit })),
        idsOf(expected),
      );
    }

    for (let step = 0; step < 40; step++) {
      const ids = [
        ...new Set(
          Array.from({ length: random.pick([1, 30, 3000]) }, () => 60 * step + below(4000)),
        ),
      ];
      const removing = random.pick([0, 0.3, 0.95]);
      const remove = [...model.keys()].filter((id) =>
        !ids.includes(id) && random() < removing * (ids.length > 1)
      );
      const put = ids.map(newRow);
      for (const row of put) model.set(row.id, row);
      for (const id of remove) model.delete(id);
      await bg.publish(table, changes({ put, remove }));
      versions.push({ held: mirror.get(), rows: [...model.values()] });
      for (let i = 0; i < 4; i++) [versions.at(-1), random.pick(versions)].forEach(check);
    }
  });
}

contract("values of every kind have one order, and ties go by key", async (open) => {
  const { bg } = open();
  const values = [
    null,
    false,
    true,
    -Infinity,
    1,
    2n,
    2.5,
    new Date(0),
    new Date(1),
    "",
    "Z",
    "a",
    [],
    [1],
    [1, null],
    ["a"],
  ];
  await bg.publish(
    table,
    [...values.map((v, id) => ({ id, v })), { id: "x", v: 1 }, { id: "out", v: [1, undefined] }]
      .reverse(),
  );
  const held = (await bg.read(table, { sorted: { v: "v" }, indexes: { id: "id" } }).ready()).get();
  assert.deepEqual(idsOf(held.range("v")), [...values.keys()].toSpliced(5, 0, "x"));
  assert.deepEqual(idsOf(held.range("v", { lte: 2, reverse: true, limit: 1 })), [5]);
  assert.equal(held.where("id", 3).length, 1);
});

contract("a value that cannot be ordered refuses the version, by index and row", async (open) => {
  const { bg } = open();
  await bg.publish(table, [{ id: 1, v: 1 }]);
  const mirror = await bg.read(table, { sorted: { price: "v" } }).ready();
  for (const v of [NaN, {}, [[1]]]) {
    await bg.publish(table, [{ id: 1, v: 0 }, { id: 7, v }]);
    assert.match(
      mirror.status().error.message,
      /The row 7: The sorted index "price" gave .*cannot be ordered/,
    );
    assert.deepEqual(mirror.get().range("price"), [{ id: 1, v: 1 }]);
  }
});

test("a wrong query or option is refused by name", async (scope) => {
  const { bg } = open(scope);
  await bg.publish(table, [{ id: 1, v: 1 }]);
  const held = (await bg.read(table, { sorted: { v: "v" } }).ready()).get();
  const CASES = [
    { gt: NaN },
    { lte: {} },
    { gte: "1" },
    { lt: [1] },
    { gt: 1, gte: 1 },
    { prefix: 1 },
    { limit: -1 },
    { offset: 0.5 },
    { limit: "5" },
    { reverse: 1 },
    { after: 1 },
    { after: null },
    { from: 1 },
  ];
  for (const query of CASES) {
    assert.throws(() => held.range("v", query), new RegExp(Object.keys(query)[0]));
  }
  assert.throws(() => held.count("v", { limit: 1 }), /limit/);
  assert.throws(() => held.range("w"), /"w".*"v"/);
  assert.throws(() => bg.read("plain", { sorted: {} }), /defineTable/);
  assert.throws(() => bg.read(table, { sorted: { v: 1 } }), /"v"/);
  assert.throws(() => bg.read(table, { tables: {} }), /defineTables/);
});

test("a number that is left as text is refused, also in a compound bound and past nulls", async (scope) => {
  const { bg } = open(scope);
  await bg.publish(table, [{ id: 1, n: null }, { id: 2, n: 5 }]);
  const held = (await bg.read(table, { sorted: { n: "n", pair: ({ id }) => ["a", id] } }).ready())
    .get();
  assert.throws(() => held.count("n", { gte: "5" }), /text in gte.*a number/);
  assert.throws(() => held.count("pair", { lt: ["a", "5"] }), /text in lt/);
  assert.throws(() => held.range("n", { after: { id: 2, n: "5" } }), /text in after/);
  assert.equal(held.count("n", { gt: null }), 1);
});
