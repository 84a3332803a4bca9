// What it costs to keep datasets that are not due: one worker, one group, hourly loads.
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { Cluster, Redis } from "ioredis";
import { createService } from "../../dist/mod.js";
import { Scope } from "../../tests/support/test.js";
import { startCluster } from "../../tests/support/topologies.js";
import { fromCopy, say } from "../support/copy.js";
import { redis, report, role, roleArgs, settledHeap } from "../support/measure.js";

/** Summed over the servers. Commands inside scripts count. */
async function read(servers) {
  const infos = await Promise.all(servers.map((server) => server.info("everything")));
  const sum = (pattern) =>
    infos.reduce((total, info) => total + Number(pattern.exec(info)?.[1] ?? 0), 0);
  const { user, system } = process.cpuUsage();
  return {
    seconds: performance.now() / 1000,
    worker: (user + system) / 1e6,
    redis: sum(/^used_cpu_user:(.*)/m) + sum(/^used_cpu_sys:(.*)/m),
    commands: sum(/^total_commands_processed:(.*)/m),
    pings: sum(/^cmdstat_ping:calls=(\d+)/m),
  };
}

if (role) {
  const { count, lease, ports } = JSON.parse(roleArgs[0]);
  const nodes = ports?.map((port) => ({ host: "127.0.0.1", port }));
  const servers = (nodes ?? [redis]).map((each) => new Redis(each));
  await Promise.all(servers.map((server) => server.flushall()));
  const { bg } = createService({
    redis: nodes ? new Cluster(nodes, { lazyConnect: true }) : redis,
    lease,
  });
  const startedAt = performance.now();
  let loaded = 0;
  for (let i = 0; i < count; i++) {
    bg.write(String(i), () => ++loaded, { every: "1h", group: "all" });
  }
  if (count === 1) bg.read("0");
  while (loaded < count) await sleep(100);
  const start = (performance.now() - startedAt) / 1000;
  await sleep(10_000);
  const before = await read(servers);
  await sleep(30_000);
  const after = await read(servers);
  const rate = (name) => (after[name] - before[name]) / (after.seconds - before.seconds);
  say({
    start,
    worker: 100 * rate("worker"),
    redis: 100 * rate("redis"),
    commands: rate("commands") / count,
    daily: 86_400 * (rate("commands") - rate("pings")),
    heap: await settledHeap() / 1e6,
  });
} else {
  const run = (settings) => fromCopy("size", JSON.stringify(settings));
  const answers = {
    "1,000 datasets": await run({ count: 1000 }),
    "10,000": await run({ count: 10_000 }),
    "10,000 on 3 shards": await Scope.run(async (scope) =>
      run({ count: 10_000, ports: (await startCluster(scope)).shards.map(({ port }) => port) })
    ),
  };
  for (
    const [field, work, unit] of [
      ["start", "Idle: from start until all have loaded", "s"],
      ["worker", "Idle: worker's share of a core", "%"],
      ["redis", "Idle: Redis's share of a core", "%"],
      ["commands", "Idle: commands for each dataset", "/s"],
      ["heap", "Idle: worker's heap", "MB"],
    ]
  ) {
    report(
      work,
      unit,
      Object.fromEntries(Object.entries(answers).map(([name, all]) => [name, all[field]])),
    );
  }
  const { daily } = await run({ count: 1, lease: "10m" });
  report("Idle: commands of one writer and one mirror, without PING", "commands a day", {
    "a lease of 10m": daily,
  });
}
process.exit(0);
