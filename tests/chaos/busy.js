// A table that changes 40 times a second, with a reader 80 ms away whose snapshot store is slow.
import { startAgent } from "../support/agent.js";
import { startProxy } from "../support/proxy.js";
import { until } from "../support/test.js";

const LAG_BOUND_MS = { mirror: 2500, snapshot: 5000 };

/**
 * Two publishers each add numbered rows, and remove those that are 500 old. They suffer Redis's
 * faults but none of their own, so one of them always remembers every acknowledged change.
 */
async function publish(context, options) {
  const { emit, sleep, lastgood: { changes, createService, defineTable } } = context;
  const table = defineTable("busy", { key: "id" });
  const services = [0, 1].map(() => createService({ ...options, logger: false }));
  await services[0].bg.publish(table, []);
  context.acknowledged = [0, 0];
  services.forEach(async ({ bg }, by) => {
    for (let n = 1;; await sleep(50)) {
      const change = changes({ put: [{ id: `${by} ${n}`, by, n }], remove: [`${by} ${n - 500}`] });
      await bg.publish(table, change, { timeout: "5s" }).then(
        () => context.acknowledged[by] = n++,
        (error) => emit("not changed", { error }),
      );
    }
  });
}

/** A row is published only once the one before it was acknowledged, so a gap is a lost change. */
export async function readBusy(context, { redis, lease, snapshots: directory }) {
  const { emit, sleep, lastgood: { createService, defineTable } } = context;
  const table = defineTable("busy", { key: "id" });
  const store = (await context.importLib("stores/mod.ts")).fileStore(directory);
  const slow = (name) => [name, (...args) => sleep(40).then(() => store[name](...args))];
  context.open({ redis, lease, snapshots: Object.fromEntries(["get", "set", "delete"].map(slow)) });
  const numbersIn = (rows) => [0, 1].map((by) => rows?.where("by", by).map(({ n }) => n) ?? []);
  const options = { indexes: { by: ({ by }) => by } };
  const mirrors = {
    mirror: context.bg.read(table, { ...options, every: "1h" }),
    snapshot: createService({ snapshots: store, logger: false }).bg.read(table, {
      ...options,
      every: 250,
    }),
  };
  context.reached = (which) =>
    numbersIn(mirrors[which].get()).map((numbers) => Math.max(0, ...numbers));
  for (const [which, mirror] of Object.entries(mirrors)) {
    mirror.onChange((rows, previous) => {
      const before = numbersIn(previous);
      numbersIn(rows).forEach((numbers, by) => {
        const last = Math.max(0, ...numbers);
        const isWhole = numbers.length === Math.min(last, 500) &&
          last >= Math.max(0, ...before[by]);
        if (!isWhole) emit("gap", { which, by, last });
      });
    });
  }
}

/** Starts the publishers, and returns the address at which the reader is to reach Redis. */
export async function startBusy(scope, redis, options, agentOptions) {
  const publisher = await startAgent(scope, "bun", undefined, agentOptions);
  await publisher.run(publish, { ...options, redis: redis.url });
  return { publisher, far: Object.assign(await startProxy(scope, redis.port), { delayMs: 40 }) };
}

/** Resolves once the reader's mirror or snapshot has a change that is acknowledged after now. */
export async function catchUp(publisher, reader, which) {
  const acknowledged = await publisher.run((context) => context.acknowledged);
  return await until(async () =>
    (await reader.run(({ reached }, which) => reached(which), which)).every((n, by) =>
      n > acknowledged[by]
    )
  );
}

/** Once the fleet has healed: how long the mirror and the snapshot take to get to the present. */
export function measureLag(publisher, reader, note) {
  return Promise.all(
    Object.entries(LAG_BOUND_MS).map(async ([which, boundMs]) => {
      const from = Date.now();
      await catchUp(publisher, reader, which).catch(() => {});
      note({ type: "lag", which, ms: Date.now() - from, boundMs });
    }),
  );
}
