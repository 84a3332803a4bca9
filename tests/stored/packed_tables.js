// Format 4, as a program. Running this file writes its samples, unless they are there already.
import assert from "node:assert/strict";
import { changes, defineTable, defineTables } from "../../mod.ts";
import { serviceOn, writeFormatSamples } from "./formats.js";

const single = defineTable("single", { key: ({ id }) => `key ${id}`, packed: true });
const several = defineTables("several", {
  tables: { packed: { key: "id", packed: true }, plain: { key: "id" } },
});

/** Between them, these rows have every form of column, and arrays of every width. */
const rowOf = (id) => ({
  id,
  name: ["Zoë", "Łódź", "\ud800"][id % 3],
  numbers: [id * 300, id / 100, id / 7],
  wide: id * 1e6,
  at: new Date(1.7e12 + id),
  ...id % 2
    ? { big: 2n ** 70n, flags: [undefined, null, true, false, {}] }
    : { set: new Set([id]) },
});
const ids = [0, 1, 2, 3, 4, 5];

export async function assertSampleOpens(scope, medium) {
  const { bg } = serviceOn(scope, medium);
  const { packed, plain } = (await bg.read(several).ready()).get();
  for (const table of [(await bg.read(single).ready()).get(), packed]) {
    assert.deepEqual(
      [...table.values()].sort((a, b) => a.id - b.id),
      [1, 2, 3, 4, 5, 6].map(rowOf),
    );
  }
  assert.deepEqual([...plain.values()], [{ id: 1 }]);
  assert.equal((await bg.publish(single, [1, 2, 3, 4, 5, 6].map(rowOf))).changed, false);
}

if (import.meta.main) {
  await writeFormatSamples(4, async (bg) => {
    await bg.publish(single, ids.map(rowOf));
    await bg.publish(single, changes({ put: [rowOf(6)], remove: ["key 0"] }));
    await bg.publish(several, { packed: ids.map(rowOf), plain: [{ id: 1 }] });
    await bg.publish(several, { packed: changes({ put: [rowOf(6)], remove: [0] }) });
  });
}
