import assert from "node:assert/strict";
import { changes, defineTable, defineTables } from "../../../mod.ts";
import { generator } from "../../support/random.js";
import { startRedis } from "../../support/redis.js";
import { contract, open } from "../../support/services.js";
import { test, until } from "../../support/test.js";

const prices = defineTable("prices", { key: "id" });
const listing = defineTable("listing", { key: "id" });

contract(
  "changed says what differs in each kind of input, and nothing on a full load",
  async (open) => {
    const { bg } = open();
    const both = defineTables("both", { tables: { a: { key: "id" }, b: { key: "id" } } });
    await Promise.all([
      bg.publish(prices, [{ id: 1 }]),
      bg.publish(both, { a: [], b: [] }),
      bg.publish("rate", 1),
    ]);
    const seen = [];
    const writer = bg.write("k", ({ changed }) => seen.push(changed), {
      inputs: { prices, both, rate: "rate" },
    });
    const mirror = await bg.read("k").ready();
    const none = { added: [], changed: [], removed: [] };
    const after = async (dataset, value) => {
      await mirror.ready({ atLeast: (await bg.publish(dataset, value)).version, of: dataset });
      return seen.at(-1);
    };
    assert.deepEqual(await after(prices, [{ id: 2 }]), {
      prices: { ...none, added: [2], removed: [1] },
      both: { a: none, b: none },
      rate: false,
    });
    assert.deepEqual((await after(both, { b: [{ id: 5 }] })).both, {
      a: none,
      b: { ...none, added: [5] },
    });
    assert.equal((await after("rate", 2)).rate, true);
    await writer.refresh({ full: true });
    assert.deepEqual([seen[0], seen.at(-1)], [undefined, undefined]);
    await bg.publish("k", 0);
    assert.equal(await after("rate", 3), undefined);
  },
);

for (const seed of [1, 2]) {
  test(`seed ${seed}: a table that is patched by changed equals one that is computed anew`, async (scope) => {
    const random = generator(seed);
    const redis = await startRedis(scope);
    const { bg } = open(scope, { redis: redis.url });
    const counts = { patched: 0, full: 0 };
    let trouble;
    const derive = (row, rate) => ({ id: row.id, total: row.cents * rate });
    function load({ inputs, changed }) {
      if (trouble === "throw") throw new Error("failed");
      counts[changed && !changed.rate ? "patched" : "full"]++;
      if (!changed || changed.rate) {
        return [...inputs.prices.values()].map((row) => derive(row, inputs.rate));
      }
      const { added, changed: updated, removed } = changed.prices;
      return changes({
        put: [...added, ...updated].map((id) => derive(inputs.prices.get(id), inputs.rate)),
        remove: removed,
      });
    }
    function startWorker() {
      const worker = open(scope, { redis: redis.url, lease: "1s" });
      const options = {
        inputs: { prices, rate: "rate" },
        validate: () => trouble !== "refuse",
        retry: { delay: 20, maxDelay: 50 },
      };
      worker.bg.write(listing, load, options);
      return worker;
    }
    const small = () => Math.floor(8 * random());
    let rate = 1;
    await Promise.all([bg.publish(prices, []), bg.publish("rate", rate)]);
    const workers = [startWorker(), startWorker()];
    const edit = () =>
      bg.publish(
        prices,
        random() < 0.3
          ? changes({ remove: [small()] })
          : changes({ put: [{ id: small(), cents: small() }] }),
      );
    const troubled = (kind) => async () => {
      trouble = kind;
      await edit();
      await assert.rejects(
        bg.refresh(listing),
        ({ code }) => code === "REJECTED" || code === "LOAD_FAILED",
      );
      trouble = undefined;
    };
    const pinning = (dataset) => async () => {
      await bg.pin(dataset, (await bg.history(dataset)).at(-1).version);
      await edit();
      await bg.refresh(listing);
      await bg.unpin(dataset);
    };
    const ACTIONS = [
      ...Array(6).fill(edit),
      troubled("throw"),
      troubled("refuse"),
      pinning(prices),
      pinning(listing),
      () => bg.publish("rate", ++rate),
      () => (workers.push(startWorker()), workers.shift().service.close()),
      async () => (await bg.publish(listing, changes({ put: [{ id: "stray" }] })),
        bg.refresh(listing)),
    ];
    await until(() => bg.get(listing));
    for (let step = 0; step < 40; step++) {
      if (step === 20) {
        await redis.call("FLUSHALL").then(() => bg.publish("rate", rate)).then(() =>
          until(() => bg.refresh(listing))
        );
      }
      await random.pick(ACTIONS)();
      await until(async () => {
        const [source, derived] = await Promise.all([bg.get(prices), bg.get(listing)]);
        assert.deepEqual(
          new Map(derived),
          new Map([...source].map(([id, row]) => [id, derive(row, rate)])),
        );
        return true;
      }, 10_000);
    }
    assert.ok(counts.patched > 10, JSON.stringify(counts));
  });
}

test("a value that another release's loader derived is not patched", async (scope) => {
  const redis = (await startRedis(scope)).url;
  const [mine, other] = [0, 1].map(() => open(scope, { redis }));
  await mine.bg.publish("rate", 1);
  const seen = [];
  const options = { inputs: { rate: "rate" } };
  const writer = mine.bg.write("k", ({ changed }) => seen.push(changed), options);
  for (let i = 0; i < 2; i++) await writer.refresh();
  assert.deepEqual(seen.at(-1), { rate: false });
  const old = other.bg.write("k", () => "old", options);
  await until(async () => (await old.refresh(), await other.bg.get("k") === "old"));
  await other.close();
  await writer.refresh();
  assert.equal(seen.at(-1), undefined);
});
