// Each reader is a service with connections of its own. They share one process, and so one core.
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { createService } from "../../dist/mod.js";
import { say } from "../support/copy.js";
import { rows } from "../support/data.js";
import { costOf } from "../support/load.js";
import { redis, role, roleArgs } from "../support/measure.js";
import { atSizes } from "../support/sizes.js";

if (role) {
  const count = Number(roleArgs[0]);
  const options = { redis, namespace: `readers${count}` };
  const data = rows(1000);
  const writer = createService(options).bg.write("k", () => (data[0].id++, data), { every: "1h" });
  await writer.refresh();
  let missing, allHaveIt;
  const { memory } = await costOf(async () => {
    for (let i = 0; i < count; i++) {
      const mirror = await createService(options).bg.read("k").ready();
      mirror.onChange(() => --missing === 0 && allHaveIt());
    }
    await sleep(1000);
  });
  const idle = await costOf(() => sleep(10_000));
  const publishes = [];
  for (let i = 0; i < 21; i++) {
    missing = count;
    const arrived = new Promise((resolve) => allHaveIt = resolve);
    publishes.push(await costOf(() => Promise.all([arrived, writer.refresh()])));
    await sleep(50);
  }
  say({
    ms: publishes.map(({ ms }) => ms),
    cpu: publishes.map(({ redisMs }) => redisMs),
    bytes: publishes.map(({ bytesOut }) => bytesOut / count / 1000),
    idle: 100 * idle.redisMs / idle.ms,
    memory: memory / count / 1000,
  });
} else {
  await atSizes([100, 1000], "readers", {
    ms: ["Time until every reader has a new 1 KB value", "ms"],
    cpu: ["Redis CPU per publish", "ms"],
    bytes: ["Sent per reader and publish", "kB"],
    idle: ["Redis CPU when idle", "%"],
    memory: ["Redis memory per reader", "kB"],
  });
}
process.exit(0);
