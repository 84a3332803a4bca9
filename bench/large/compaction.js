// A million rows: one-row changes while a new base is made, and a removal under a lopsided index.
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { changes, createService } from "../../dist/mod.js";
import { cities, parseTime, tableOf, watched } from "../support/cities.js";
import { answer, say, startCopy } from "../support/copy.js";
import { elapsed, redis, report, role, roleArgs, settledHeap } from "../support/measure.js";

const ROWS = 1_000_000;
const table = tableOf("million");
const { bg } = createService({ redis });

if (role === "reader") await read(roleArgs[0] === "indexed");
else await measure();
process.exit(0);

async function read(isIndexed) {
  const mirror = await bg.read(table, optionsOf(isIndexed)).ready({ timeout: "5m" });
  say("ready");
  let stop, watching;
  await answer(async (question) => {
    if (question === "pull") return await elapsed(() => mirror.refresh());
    if (question === "stall") return (stop(), (await watching).stall);
    await settledHeap();
    watching = watched(async () => {
      let isOn = true;
      stop = () => isOn = false;
      while (isOn) await mirror.refresh().then(() => sleep(5));
    });
    return "watching";
  });
}

function optionsOf(isIndexed) {
  return { push: false, every: Infinity, indexes: isIndexed ? { all: () => "same" } : {} };
}

async function measure() {
  let rows = cities({ times: 8 }).slice(0, ROWS);
  const parse = await parseTime(rows, 3);
  const publish = (given) => bg.publish(table, given, { timeout: "10m" });
  const storedBytes = async () => (await bg.status())[0].bytes;
  const base = await elapsed(() => publish(rows));
  // A third of the rows, in steps, which is just short of making a new base due.
  const changed = (from, count) =>
    rows.slice(from, from + count).map((row) => ({ ...row, population: row.population + 1 }));
  for (let i = 0; i < 3; i++) await publish(changes({ put: changed(110_000 * i, 110_000) }));
  const [next, keys] = [
    changed(330_000, 60_000),
    rows.slice(-ROWS / 10).map(({ cityId }) => cityId),
  ];
  rows = undefined;

  const readers = ["plain", "indexed"].map((kind) => startCopy("reader", kind));
  for (const reader of readers) await reader.next();
  await readers[0].ask("watch");
  await settledHeap();
  const before = await storedBytes();
  let slowest = 0;
  const { stall } = await watched(async () => {
    // One of these batches makes it due, and a one-row change follows each until it is taken up.
    for (let i = 0; await storedBytes() >= before; i++) {
      if (i < next.length / 1000) {
        await publish(changes({ put: next.slice(1000 * i, 1000 * (i + 1)) }));
      }
      slowest = Math.max(
        slowest,
        await elapsed(() => publish(changes({ put: [{ cityId: 0, i }] }))),
      );
      await sleep(20);
    }
    await sleep(500);
  });
  report("Compaction of a million rows: writer's longest stall", "ms", {
    lastgood: stall,
    "a parse": parse,
  });
  report("Compaction of a million rows: reader's longest stall", "ms", {
    lastgood: await readers[0].ask("stall"),
    "a parse": parse,
  });
  report("Compaction of a million rows: slowest one-row publish", "ms", {
    lastgood: slowest,
    "writing all rows": base,
  });

  for (const reader of readers) await reader.ask("pull");
  await publish(changes({ remove: keys }));
  const [plain, indexed] = [await readers[0].ask("pull"), await readers[1].ask("pull")];
  report("Removing 100,000 of a million rows that share an index value", "ms", {
    lastgood: indexed,
    "no index": plain,
  });
  for (const reader of readers) await reader.end();
}
