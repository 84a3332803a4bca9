// How long a roll-out's steps and halts take, and what it costs Redis with 1,000 readers.
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { Redis } from "ioredis";
import { createService, defineDataset } from "../../dist/mod.js";
import { answer, say, startCopy } from "../support/copy.js";
import { costOf } from "../support/load.js";
import { elapsed, redis, report, role, roleArgs } from "../support/measure.js";

const [BAKE_MS, LEASE_MS, READERS] = [2000, 2000, 1000];

if (role) await read(roleArgs[0], Number(roleArgs[1]));
else {
  const service = createService({ redis, lease: LEASE_MS, logger: false });
  await measureTimes(service);
  await measureCost(service);
}
process.exit(0);

async function read(key, count) {
  let failedAt;
  for (let i = 0; i < count; i++) {
    const mirror = await createService({ redis, logger: false }).bg.read(key).ready();
    mirror.onChange(({ effect }) => {
      if (!effect) return;
      failedAt = Date.now();
      if (effect === "reject") mirror.reject(new Error("no"));
      else process.kill(process.pid, "SIGKILL");
    });
  }
  say("ready");
  await answer(() => failedAt);
}

async function withReaders(bg, key, count) {
  const copy = startCopy("reader", key, count);
  await copy.next();
  await sleep(1500);
  const { readers } = (await bg.status()).find((each) => each.key === key);
  if (readers < count) throw new Error(`Only ${readers} readers have reported`);
  return copy;
}

async function measureTimes({ bg }) {
  const [steps, rejections, deaths] = [[], [], []];
  for (let i = 0; i < 3; i++) {
    const dataset = defineDataset(`k${i}`, { rollout: { steps: [1], bake: BAKE_MS } });
    const outcome = async (value) => {
      await bg.publish(dataset, value);
      return await bg.awaitRollout(dataset).then(() => "passed", ({ code }) => code);
    };
    const timed = (value, expected) =>
      elapsed(async () => {
        if (await outcome(value) !== expected) throw new Error(`Expected ${expected}`);
      });
    await outcome({ n: 0 });
    const copy = await withReaders(bg, dataset.key, 4);
    await timed({ effect: "reject" }, "REJECTED");
    rejections.push(Date.now() - await copy.ask());
    steps.push(await timed({ n: 1 }, "passed"));
    // From the publish, which is a few milliseconds before the death.
    deaths.push(await timed({ effect: "die" }, "REJECTED"));
  }
  report("Roll-out: one step", "ms", { lastgood: steps, "bake + 2 s": BAKE_MS + 2000 });
  report("Roll-out: from a rejection to the halt", "ms", { lastgood: rejections, "1 s": 1000 });
  report("Roll-out: from a death to the halt", "ms", {
    lastgood: deaths,
    "bake + lease": BAKE_MS + LEASE_MS,
  });
}

/** One new version a minute, with the default policy or with none. */
async function measureCost({ bg }) {
  const client = new Redis(redis);
  const recordBytes = () => client.hstrlen("lastgood:default:dataset:{wide}", "record");
  for (let n = 0; n < 5; n++) await bg.publish("wide", { n });
  const copy = await withReaders(bg, "wide", READERS);
  const minute = async (rollout, n) => {
    const dataset = defineDataset("wide", { rollout });
    let largest = 0;
    const { redisMs } = await costOf(async () => {
      await bg.publish(dataset, { n });
      for (let i = 0; i < 65; i++) {
        largest = Math.max(largest, await recordBytes());
        await sleep(1000);
      }
      await bg.awaitRollout(dataset, { timeout: "1s" });
    });
    return { redisMs, largest };
  };
  const [without, rolled] = [await minute(false, 5), await minute(true, 6)];
  report("Roll-out to 1,000 readers: Redis's CPU", "ms", {
    lastgood: rolled.redisMs,
    "no roll-out": without.redisMs,
  });
  report("Roll-out to 1,000 readers: growth of the metadata in Redis", "bytes", {
    lastgood: rolled.largest - without.largest,
    "1 kB": 1000,
  });
  await copy.end();
}
