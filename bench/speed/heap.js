import process from "node:process";
import { Redis } from "ioredis";
import { IN_MEMORY } from "../support/contestants.js";
import { fromCopy, say } from "../support/copy.js";
import { user } from "../support/data.js";
import { interleave, redis, report, role, settledHeap } from "../support/measure.js";

const COUNT = 50_000;

if (role) {
  const callAll = async (call, from, count) => {
    for (let i = from; i < from + count; i += 100) {
      await Promise.all(Array.from({ length: 100 }, (_, j) => call(`${i + j}`)));
    }
  };
  const create = (max) => IN_MEMORY[role]((id) => Promise.resolve(user(Number(id))), max);
  await callAll(create(1000), COUNT, 1000);
  const before = await settledHeap();
  const call = create(COUNT);
  const perEntry = () =>
    callAll(call, 0, COUNT).then(settledHeap).then((heap) => (heap - before) / COUNT);
  say([await perEntry(), await perEntry()]);
  await call("0");
} else {
  const client = new Redis(redis);
  const measure = (name) => [name, () => client.flushall().then(() => fromCopy(name))];
  const contestants = Object.fromEntries(["lastgood", "bentocache"].map(measure));
  const samples = Object.entries(await interleave(contestants, { rounds: 3, warmUp: 0 }));
  for (const [i, work] of ["Heap per entry", "Heap per entry, once hit"].entries()) {
    report(
      work,
      "bytes",
      Object.fromEntries(samples.map(([name, all]) => [name, all.map((pair) => pair[i])])),
    );
  }
}
process.exit(0);
