// A table that changes 200 times a second, with readers 80 ms away and a snapshot folder.
import { mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { Redis } from "ioredis";
import { changes, createService } from "../../dist/mod.js";
import { startProxy } from "../../tests/support/proxy.js";
import { Scope } from "../../tests/support/test.js";
import { cities, tableOf } from "../support/cities.js";
import { answer, clockOffset, say, startCopy } from "../support/copy.js";
import { elapsed, percentile, redis, report, role, roleArgs } from "../support/measure.js";

const table = tableOf("busy");
const change = () => changes({ put: [{ cityId: 0, at: performance.now() }] });

if (role === "reader") await read(...roleArgs);
else await Scope.run(measure);
process.exit(0);

async function read(url) {
  const seen = [];
  say("started");
  await answer(async (question) => {
    if (question === "time") return performance.now();
    if (question === "seen") return seen;
    if (question === "ping") {
      const client = new Redis(url);
      await client.ping();
      return await elapsed(() => client.ping()).finally(() => client.disconnect());
    }
    const service = createService({ redis: url });
    const mirror = service.bg.read(table);
    const time = await elapsed(() => mirror.ready());
    if (question === "start") await service.close();
    else mirror.onChange((rows) => seen.push([performance.now(), rows.get(0).at]));
    return time;
  });
}

async function measure(scope) {
  const { bg } = createService({ redis });
  await bg.publish(table, cities().slice(0, 20_000));
  const proxy = Object.assign(await startProxy(scope, Number(new URL(redis).port)), {
    delayMs: 40,
  });
  const reader = startCopy("reader", proxy.url);
  await reader.next();
  const starts = async () => {
    const times = [];
    for (let i = 0; i < 6; i++) times.push(await reader.ask("start"));
    return times.slice(1);
  };
  const [offset, roundTrip, atRest] = [
    await clockOffset(reader),
    await reader.ask("ping"),
    await starts(),
  ];

  const published = [];
  let isOn = true;
  const stream = (async () => {
    for (const from = performance.now(); isOn;) {
      const next = change();
      await bg.publish(table, next);
      published.push(next.put[0].at);
      await sleep(Math.max(0, from + 5 * published.length - performance.now()));
    }
  })();
  const inMotion = await starts();
  await reader.ask("follow");
  const first = published.length + 200;
  while (published.length < first + 2200) await sleep(100);
  const seen = await reader.ask("seen");
  isOn = false;
  await Promise.all([stream, reader.end()]);
  const measured = published.slice(first, first + 2000);
  const lags = measured.map((at) =>
    (seen.find(([, shown]) => shown >= at)?.[0] ?? Infinity) + offset - at
  );
  const perSecond = 1000 * (measured.length - 1) / (measured.at(-1) - measured[0]);
  if (perSecond < 190) throw new Error(`Only ${perSecond} changes a second were published`);
  report("Busy table, 80 ms away: time until ready", "ms", {
    lastgood: inMotion,
    "the table at rest": atRest,
  });
  report("Busy table, 80 ms away: p99 lag", "ms", {
    lastgood: percentile(lags, 0.99),
    "a round trip": roundTrip,
  });
  await levels(bg);
}

/** The most that is seen in the second and in the last quarter of 20,000 changes. */
async function levels(bg) {
  const snapshots = mkdtempSync(join(tmpdir(), "lastgood-"));
  const [client, saver] = [new Redis(redis), createService({ redis, snapshots })];
  await saver.bg.read(table).ready();
  const [files, megabytes] = [[0, 0, 0, 0], [0, 0, 0, 0]];
  for (let i = 0; i < 20_000; i++) {
    await bg.publish(table, change());
    if (i % 250 !== 0) continue;
    const quarter = Math.floor(i / 5000);
    const used = Number(/used_memory:(\d+)/.exec(await client.info("memory"))[1]) / 1e6;
    files[quarter] = Math.max(files[quarter], readdirSync(snapshots).length);
    megabytes[quarter] = Math.max(megabytes[quarter], used);
  }
  await saver.close();
  rmSync(snapshots, { recursive: true });
  for (
    const [work, unit, peaks] of [["snapshot files", "files", files], [
      "Redis's memory",
      "MB",
      megabytes,
    ]]
  ) {
    report(`Busy table, 20,000 changes: ${work}`, unit, {
      lastgood: peaks[3],
      "after 10,000 changes": peaks[1],
    });
  }
}
