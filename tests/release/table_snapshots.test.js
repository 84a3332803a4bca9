// Snapshots of a table, handed between a release and today's code.
import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { bothWays } from "../support/side_by_side.js";
import {
  assertStartsWith,
  nextChange,
  publishAll,
  publishChange,
  shareTable,
} from "../support/table_agents.js";

/** All but the list of segments, which only today's code keeps. */
const filesOf = (directory) =>
  readdirSync(directory).filter((name) =>
    !readFileSync(join(directory, name)).includes("snapshot-journal")
  );

/** Runs `work` while the agent has a service with these options. Closing it saves what is left. */
async function withService(agent, options, work) {
  await agent.run(async ({ close, open }, options) => (await close(), open(options)), options);
  const result = await work();
  await agent.run(({ close }) => close());
  assert.deepEqual(agent.events("snapshot:error"), []);
  return result;
}

bothWays(
  "one saves a table, and the other starts from it without Redis and saves on top",
  async (a, b, redis, scope) => {
    const model = await shareTable(a, b);
    const snapshots = scope.directory();
    const saved = await withService(a, { redis: redis.url, snapshots }, async () => {
      await publishAll(a, model);
      return await publishChange(a, nextChange(model, 1));
    });
    await assertStartsWith(b, { snapshots }, saved.version, model);

    for (const [step, saver, starter] of [[2, b, a], [3, a, b]]) {
      const before = filesOf(snapshots);
      const { version } = await withService(
        saver,
        { snapshots },
        () => publishChange(saver, nextChange(model, step)),
      );
      await assertStartsWith(starter, { snapshots }, version, model);
      // The parts that the other saved are still used, and only the new delta has joined them.
      const after = filesOf(snapshots);
      assert.deepEqual(
        before.filter((name) => !after.includes(name)),
        [],
      );
      assert.equal(after.length, before.length + 1);
    }
  },
  { since: "0.2.0" },
);
