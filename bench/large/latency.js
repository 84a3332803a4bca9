// An HTTP server under steady load, while 1% of its 135,000 rows change every second.
import { Agent, createServer, get } from "node:http";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { Redis } from "ioredis";
import { changes, createService } from "../../dist/mod.js";
import { changeOnePercent, cities, tableOf } from "../support/cities.js";
import { answer, say, startCopy } from "../support/copy.js";
import { percentile, redis, report, role, roleArgs } from "../support/measure.js";

const [SECONDS, PER_SECOND] = [12, 200];
const KEY = 3040132;
const table = tableOf("cities");
const index = (rows) => new Map(rows.map((row) => [row.cityId, row]));

/** How a worker publishes each change, and how the server gets a function that gives the rows by key. */
const WAYS = {
  "poll and parse": {
    write(rows) {
      const client = new Redis(redis);
      return () => (changeOnePercent(rows), client.set("cities", JSON.stringify(rows)));
    },
    async read() {
      const client = new Redis(redis);
      let current;
      const poll = async () => {
        const rows = JSON.parse(await client.get("cities"));
        for (const row of rows) row.updatedAt = new Date(row.updatedAt);
        current = index(rows);
      };
      await poll();
      everySecond(poll);
      return () => current;
    },
  },
  "plain dataset": {
    write(rows) {
      const { bg } = createService({ redis });
      return () => (changeOnePercent(rows), bg.publish("plain", index(rows)));
    },
    read: async () => (await createService({ redis }).bg.read("plain").ready()).get,
  },
  lastgood: {
    write(rows) {
      const { bg } = createService({ redis });
      let first = true;
      return () =>
        bg.publish(table, first ? (first = false, rows) : changes({ put: changeOnePercent(rows) }));
    },
    read: async () => (await createService({ redis }).bg.read(table).ready()).get,
  },
};

/** Or as often as it can, if it takes longer than that. */
async function everySecond(task) {
  while (true) await Promise.all([task(), sleep(1000)]);
}

if (role === "worker") {
  const publish = WAYS[roleArgs[0]].write(cities());
  await publish();
  everySecond(publish);
  say("published");
  await answer(() => {});
} else if (role) {
  const current = await WAYS[roleArgs[0]].read();
  const server = createServer((_, response) => response.end(current().get(KEY).name));
  // A stall makes the client open many connections, which then lie idle. By default the server closes
  // those after five seconds, and a request that is sent at that moment fails with "socket hang up".
  server.keepAliveTimeout = 0;
  server.listen(0, "127.0.0.1", () => say(server.address().port));
  await answer(() => {});
}

const [series, failed] = [{}, {}];
for (const way of Object.keys(WAYS)) {
  const worker = startCopy("worker", way);
  await worker.next();
  const server = startCopy("server", way);
  const options = {
    host: "127.0.0.1",
    port: await server.next(),
    agent: new Agent({ keepAlive: true }),
  };
  const ask = () =>
    new Promise((done, fail) =>
      get(options, (response) => response.resume().on("end", done)).on("error", fail)
    );
  failed[way] = 0;
  for (let i = 0; i < 200; i++) await ask();
  // Requests are sent on time whether or not earlier ones have been answered, as visitors send them.
  const [startedAt, requests] = [performance.now(), []];
  for (let i = 0; i < SECONDS * PER_SECOND; i++) {
    await sleep(Math.max(0, startedAt + 1000 * i / PER_SECOND - performance.now()));
    const sentAt = performance.now();
    requests.push(ask().catch(() => failed[way]++).then(() => performance.now() - sentAt));
  }
  series[way] = await Promise.all(requests);
  options.agent.destroy();
  await Promise.all([worker.end(), server.end()]);
}
const p99s = Object.entries(series).map(([way, all]) => [way, percentile(all, 0.99)]);
/** For the chart: the slowest request of each 50 ms. */
const peaks = Object.entries(series).map(([way, all]) => [
  way,
  Array.from({ length: all.length / 10 }, (_, i) => Math.max(...all.slice(10 * i, 10 * i + 10))),
]);
report("HTTP p99 while data changes", "ms", Object.fromEntries(p99s), {
  peaks: Object.fromEntries(peaks),
  seconds: SECONDS,
});
report("HTTP requests that failed meanwhile", "requests", failed);
process.exit(0);
