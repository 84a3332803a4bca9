import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import fc from "fast-check";
import { matchEntry, parseEntry } from "../../lib/cache/shared/stored_entry.ts";
import { test } from "../support/test.js";

test("a head is matched in place exactly when it is the expected one, with whole numbers", () => {
  const texts = (limits) => fc.array(fc.constantFrom("a", "ab", "b@1"), limits);
  const time = fc.oneof(fc.maxSafeNat(), fc.constantFrom(0, 0.5, Infinity));
  const lists = texts({ maxLength: 2 }).chain((tags) =>
    fc.tuple(texts({ minLength: 3 + tags.length, maxLength: 3 + tags.length }), fc.constant(tags))
  );
  const other = fc.option(lists, { freq: 2 });
  fc.assert(
    fc.property(fc.tuple(time, time, time), lists, other, (times, stored, other) => {
      const plain = Buffer.from(`${JSON.stringify([...times, ...stored])}\nvalue`);
      const expected = other ?? stored;
      const isUsual = times.every(Number.isInteger) && String(expected) === String(stored);
      const { tokens, ...parsed } = parseEntry(plain);
      const [bytes, own] = [expected, stored].map(([all]) => all.map((text) => Buffer.from(text)));
      assert.deepEqual(tokens, stored[0]);
      assert.deepEqual(matchEntry(plain, bytes, expected[1]), isUsual ? parsed : undefined);
      // A mark that is gone, and one that holds another token of the same length.
      for (const token of [null, own[1].map((byte) => byte + 1)]) {
        assert.equal(matchEntry(plain, own.with(1, token), stored[1]), undefined);
      }
    }),
    { numRuns: 3000 },
  );
});
