// Seeded runs that cross roll-outs with all that operators, workers and Redis can do meanwhile.
import assert from "node:assert/strict";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { generator } from "../../support/random.js";
import { startRedis } from "../../support/redis.js";
import { KINDS, startFleet } from "../../support/rollouts.js";
import { open } from "../../support/services.js";
import { test, until } from "../../support/test.js";

const SEEDS = process.env.SEEDS?.split(",").map(Number) ?? [1, 2];

for (const seed of SEEDS) {
  const kind = seed % 2 ? "value" : "table";
  test(`seed ${seed}, ${kind}: bad content stays in its step, and good content lands`, async (scope) => {
    const random = generator(seed);
    const redis = await startRedis(scope);
    const fleet = await startFleet(scope, redis.url, {
      kind,
      policy: { steps: [1, 2], bake: 100 },
    });
    const witness = await fleet.addReader({ canary: false });
    const { bg, dataset } = fleet;
    const model = { source: "first", count: 0, pinned: undefined, good: [fleet.first.version] };
    /** How many readers each bad content may reach: one, and one more each time the steps start again. */
    const allowed = new Map();
    const restarted = () => allowed.forEach((count, word) => allowed.set(word, count + 1));
    function startWorker() {
      const worker = open(scope, { redis: redis.url, lease: "1s" });
      const load = () => KINDS[kind].content(model.source);
      return { ...worker, writer: worker.bg.write(dataset, load, { every: "200ms", history: 5 }) };
    }
    const workers = [startWorker(), startWorker()];
    const loaded = () => until(() => workers.at(-1).writer.refresh());
    const ifStored = (action) =>
      action.then(() => true, (error) => assert.equal(error.code, "NOT_FOUND", error.message));

    const ACTIONS = {
      async good() {
        model.source = `good ${++model.count}`;
        model.good.push((await loaded()).version);
      },
      async bad() {
        allowed.set(model.source = `bad ${++model.count}`, 1);
        await loaded();
      },
      async pin() {
        const version = random.pick(model.good.slice(-3));
        if (!await ifStored(bg.pin(dataset, version))) return;
        model.pinned = version;
        restarted();
        await until(() => fleet.readers.every(({ mirror }) => mirror.status().version === version));
      },
      unpin: () => (model.pinned = undefined, bg.unpin(dataset)),
      pause: () => bg.pause(dataset),
      resume: () => bg.resume(dataset),
      async reject() {
        const { version } = await fleet.status();
        if (!await ifStored(bg.reject(dataset, { version }))) return;
        model.pinned = undefined;
        await until(() => fleet.readers.every(({ mirror }) => mirror.status().version !== version));
      },
      async takeover() {
        workers.push(startWorker());
        await loaded();
        await workers.shift().service.close();
      },
      async wipe() {
        await redis.call("FLUSHALL");
        restarted();
        await loaded();
      },
    };
    const names = [...Object.keys(ACTIONS), "good", "good", "bad", "bad", "unpin"];
    const done = [];
    for (let i = 0; i < 30; i++) {
      done.push(random.pick(names));
      await ACTIONS[done.at(-1)]().catch((cause) =>
        Promise.reject(new Error(done.join(), { cause }))
      );
      // A pause of any length is right here: it only varies where in a roll-out the next action falls.
      await sleep(600 * random() ** 2);
      if (model.pinned) assert.equal((await fleet.status()).version, model.pinned, done.join());
      assert.deepEqual(witness.tried.filter((word) => allowed.has(word)), [], done.join());
      for (const [word, count] of allowed) {
        assert.ok(fleet.triedBy(word).length <= count, done.join());
      }
    }

    for (const name of ["unpin", "resume", "good"]) await ACTIONS[name]();
    await fleet.settled();
    await fleet.allHold(model.source);
    await until(() => witness.mirror.get() === model.source);
  });
}
