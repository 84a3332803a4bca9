import process from "node:process";
import { IN_MEMORY } from "../support/contestants.js";
import { fromCopy, say } from "../support/copy.js";
import { user } from "../support/data.js";
import { interleave, report, role, settledHeap } from "../support/measure.js";

const COUNT = 50_000;

if (role) {
  const fill = async (call, from, count) => {
    for (let i = from; i < from + count; i += 100) {
      // Twice, since a hit may leave something behind too.
      for (const _ of [1, 2]) {
        await Promise.all(Array.from({ length: 100 }, (_, j) => call(`${i + j}`)));
      }
    }
  };
  const create = (max) => IN_MEMORY[role]((id) => Promise.resolve(user(Number(id))), max);
  await fill(create(1000), COUNT, 1000);
  const before = await settledHeap();
  const call = create(COUNT);
  await fill(call, 0, COUNT);
  say((await settledHeap() - before) / COUNT);
  await call("0");
} else {
  const { Redis } = await import("ioredis");
  const client = new Redis(process.argv[2]);
  const measure = (name) => [name, () => client.flushall().then(() => fromCopy(name))];
  const contestants = Object.fromEntries(["lastgood", "bentocache", "lru-cache"].map(measure));
  report("Heap per entry", "bytes", await interleave(contestants, { rounds: 3, warmUp: 0 }));
}
process.exit(0);
