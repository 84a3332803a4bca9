// From having a 1 KB value in one process to having it decoded in another.
import process from "node:process";
import { Redis } from "ioredis";
import { createService } from "../../dist/mod.js";
import { bentoWithBus } from "../support/contestants.js";
import { answer, clockOffset, say, startCopy } from "../support/copy.js";
import { rows } from "../support/data.js";
import { interleave, redis, report, role } from "../support/measure.js";

const { bg } = createService({ redis });
const cache = bentoWithBus();
const client = new Redis(redis);

if (role) {
  const seen = (value) => say([performance.now(), value.n]);
  await cache.get({ key: "k" });
  // The event comes just before the local copy is dropped.
  const read = async () => seen(await cache.get({ key: "k" }));
  cache.on("bus:message:received", () => queueMicrotask(read));
  await client.on("message", (_, text) => seen(JSON.parse(text))).subscribe("k");
  (await bg.read("k").ready()).onChange(seen);
  await answer(() => performance.now());
}

const payload = rows(1000);
let n = 0, startedAt;
const produce = () => (startedAt = performance.now(), { n: ++n, payload });
const writer = bg.write("k", produce, { every: "1h" });
await writer.refresh();
const reader = startCopy("reader");
const offset = await clockOffset(reader);

const until = (send) => async () => {
  const [[seenAt, seenN]] = await Promise.all([reader.next(), send()]);
  if (seenN !== n) throw new Error("The reader saw another value");
  return seenAt + offset - startedAt;
};
report(
  "1 KB to another process",
  "ms",
  await interleave({
    lastgood: until(() => writer.refresh()),
    bentocache: until(() => cache.set({ key: "k", value: produce() })),
    "raw PUBLISH": until(() => client.publish("k", JSON.stringify(produce()))),
  }, { rounds: 1000, warmUp: 500 }),
);
process.exit(0);
