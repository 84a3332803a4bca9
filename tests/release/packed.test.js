import assert from "node:assert/strict";
import { defineTable } from "../../mod.ts";
import { OTHER } from "../support/process.js";
import { startRedis } from "../support/redis.js";
import { RELEASES, releaseTest, startReleased } from "../support/release.js";
import { open } from "../support/services.js";

for (const release of RELEASES) {
  releaseTest(
    `${release} reports a packed table as UNSUPPORTED, and leaves it alone`,
    async (scope) => {
      const redis = (await startRedis(scope)).url;
      const { bg } = open(scope, { redis });
      const table = defineTable("t", { key: "id", packed: true });
      await bg.publish(table, [{ id: 1 }]);
      const old = await startReleased(scope, release, OTHER, { redis });
      const codes = await old.run(async ({ bg, lastgood }) => {
        const dataset = lastgood.defineTable?.("t", { key: "id" }) ?? "t";
        const calls = [
          bg.read(dataset).refresh(),
          bg.write(dataset, () => [], { every: "1h" }).refresh(),
        ];
        if (bg.publish) calls.push(bg.publish(dataset, []));
        return (await Promise.allSettled(calls)).map(({ reason }) => reason?.code);
      });
      assert.deepEqual([...new Set(codes)], ["UNSUPPORTED"]);
      assert.deepEqual([...(await bg.get(table)).values()], [{ id: 1 }]);
    },
  );
}
