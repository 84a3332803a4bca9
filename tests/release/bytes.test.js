import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { join } from "node:path";
import fc from "fast-check";
import { superjsonCodec } from "../../mod.ts";
import { RELEASES, releaseTest, unpackRelease } from "../support/release.js";
import { anyValue } from "../support/values.js";

/** 0.1.0 also lists equal BigInts and NaNs here, which says nothing about the value. */
const EQUALITIES = /,"referentialEqualities":\{.*?\](?=\},"v":1)\}/g;

for (const release of RELEASES) {
  releaseTest(
    `any value has the bytes that ${release} gives it, and each reads the other's`,
    async (scope) => {
      const directory = await unpackRelease(scope, release, "mod.ts", "lib", "jobs");
      const released = (await import(join(directory, "mod.ts"))).superjsonCodec();
      const today = superjsonCodec();
      const textOf = (bytes) => {
        const text = Buffer.from(bytes).toString();
        return release === "0.1.0" ? text.replace(EQUALITIES, "") : text;
      };
      fc.assert(
        fc.property(anyValue, (value) => {
          const [before, now] = [released, today].map((codec) =>
            codec.encode(value, { maxBytes: 1e6 })
          );
          assert.equal(textOf(now), textOf(before));
          assert.deepEqual([released.decode(now), today.decode(before)], [value, value]);
        }),
        { seed: 2, numRuns: 3000 },
      );
    },
  );
}
