import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import fc from "fast-check";
import { embeddedBackend } from "../../../lib/backend/embedded/backend.ts";
import { systemClock } from "../../../lib/base/clock.ts";
import { backendSource } from "../../../lib/bg/backend_feed.ts";
import { loadTable } from "../../../lib/bg/table/loader.ts";
import { rowHash } from "../../../lib/table/row_hash.ts";
import { defaultCodec, Serializer } from "../../../lib/codec/serializer.ts";
import { LastgoodError } from "../../../mod.ts";
import { PRODUCTS } from "../../support/tables.js";
import { test } from "../../support/test.js";

test("row hashes tell apart keys, and rows that differ in one or two bits", () => {
  const row = Buffer.from('{"id":1,"name":"a row of ordinary length","price":12.5,"tags":["a"]}');
  const hashes = [1, "1", 11, ""].map((key) => rowHash(key, row));
  for (let a = 0; a < 8 * row.length; a++) {
    for (let b = a; b < 8 * row.length; b++) {
      const copy = Buffer.from(row);
      for (const bit of new Set([a, b])) copy[bit >> 3] ^= 1 << bit % 8;
      hashes.push(rowHash(1, copy));
    }
  }
  assert.equal(new Set(hashes).size, hashes.length);
});

test("a garbled manifest or part, under a valid checksum, gives the right table or a clear error", () => {
  const serializer = new Serializer(defaultCodec, 1e6);
  const rows = ['{"a":1}', "$" + '{"json":"5","meta":{"values":["bigint"],"v":1}}'];
  const part = `${JSON.stringify([[1, "b", 3], [...rows.map(({ length }) => length), -1]])}\n${
    rows.join("")
  }`;
  const digest = (rowHash(1, Buffer.from(rows[0])) + rowHash("b", Buffer.from(rows[1]))) % 2 ** 52;
  const base = { id: "1-a", parts: 1, bytes: 60, storedBytes: 99, since: 0, until: 1 };
  const manifest = `${JSON.stringify({ rows: 2, bytes: 54, digest, base, deltas: [] })}\n`;
  const edit = fc.tuple(
    fc.nat(1),
    fc.nat(),
    fc.nat(6),
    fc.constantFrom(...'[]{},"\n-.09', "", "null", "1e99", "999999", '"x"'),
  );
  let loaded = 0;
  return fc.assert(
    fc.asyncProperty(fc.array(edit, { maxLength: 3 }), async (edits) => {
      const texts = [manifest, part];
      for (const [which, at, cut, put] of edits) {
        const i = at % texts[which].length;
        texts[which] = texts[which].slice(0, i) + put + texts[which].slice(i + cut);
      }
      const { datasets } = embeddedBackend(systemClock);
      await datasets.parts.put("t", "1-a", 0, await serializer.pack(Buffer.from(texts[1])));
      const load = {
        bytes: await serializer.pack(Buffer.from(texts[0])),
        source: backendSource(datasets, "t"),
      };
      await loadTable({ serializer, dataset: PRODUCTS }, load).then(
        (data) =>
          assert.deepEqual([++loaded > 0, ...[1, "b", 3].map((key) => data.toValue().get(key))], [
            true,
            { a: 1 },
            5n,
            undefined,
          ]),
        (error) => assert.ok(error instanceof LastgoodError, error),
      );
    }),
    { seed: 1, numRuns: 20_000, interruptAfterTimeLimit: 60_000, markInterruptAsFailure: true },
  ).then(() => assert.ok(loaded > 1000));
});
