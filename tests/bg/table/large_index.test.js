import assert from "node:assert/strict";
import fc from "fast-check";
import { NO_INDEXES, SingleVersion } from "../../../lib/table/version.ts";
import { test } from "../../support/test.js";

const indexes = { group: (row) => row.group };

test("large buckets of an index match a plain filter, in every version that is still held", () => {
  const run = fc.record({
    from: fc.nat(3000),
    count: fc.nat(1500),
    step: fc.integer({ min: 1, max: 3 }),
    group: fc.nat(2),
  });
  return fc.assert(
    fc.asyncProperty(
      fc.array(fc.array(run, { maxLength: 3 }), { maxLength: 8 }),
      async (versions) => {
        const [model, held] = [new Map(), []];
        for (const runs of versions) {
          const edit = await SingleVersion.edit({ ...NO_INDEXES, indexes }, held.at(-1)?.version);
          for (const { from, count, step, group } of runs) {
            for (let i = 0, id = from; i < count; i++, id += step) {
              // Group 0 stands for a removal.
              if (group === 0) edit.remove(id), model.delete(id);
              else edit.put(id, model.set(id, { id, group }).get(id), 0, 0);
            }
          }
          held.push({ version: edit.finish("test"), rows: [...model.values()] });
        }
        const idsOf = (rows) => rows.map(({ id }) => id).sort((a, b) => a - b);
        for (const { version, rows } of held) {
          for (const group of [1, 2]) {
            assert.deepEqual(
              idsOf(version.toValue().where("group", group)),
              idsOf(rows.filter((row) => row.group === group)),
            );
          }
        }
      },
    ),
    { seed: 1, numRuns: 200 },
  );
});
