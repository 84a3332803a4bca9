// Readers of earlier releases, in a fleet that rolls versions out.
import assert from "node:assert/strict";
import { OTHER } from "../support/process.js";
import { startRedis } from "../support/redis.js";
import { RELEASES, releasesSince, releaseTest, startReleased } from "../support/release.js";
import { startFleet } from "../support/rollouts.js";
import { until } from "../support/test.js";

for (const [kind, releases] of [["value", RELEASES], ["table", releasesSince("0.2.0")]]) {
  for (const release of releases) {
    releaseTest(`a reader of ${release} holds the stable ${kind} throughout`, async (scope) => {
      const { url } = await startRedis(scope);
      const fleet = await startFleet(scope, url, {
        kind,
        count: 2,
        policy: { steps: ["100%"], bake: "1s" },
      });
      const old = await startReleased(scope, release, OTHER, { redis: url });
      await old.run(({ bg, emit, lastgood }, kind) => {
        const dataset = kind === "table" ? lastgood.defineTable("k", { key: "id" }) : "k";
        bg.read(dataset).onChange((value) => emit("held", kind === "table" ? value.get(0) : value));
      }, kind);
      const words = () => old.events("held").map(({ word }) => word);
      await old.saw("held");

      await fleet.publish("bad");
      await assert.rejects(fleet.settled(), { code: "REJECTED" });
      await fleet.publish("good");
      await fleet.allHold("good");
      assert.deepEqual(words(), ["first"]);
      await old.saw("held", ({ word }) => word === "good");
      await fleet.bg.reject("k");
      await until(() => words().length === 3);
      assert.deepEqual(words(), ["first", "good", "first"]);
    });
  }
}
