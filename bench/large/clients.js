// Readers over HTTP. The feed is a process of its own, and so are the clients when they are many.
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { gzipSync } from "node:zlib";
import { Redis } from "ioredis";
import { connect } from "../../dist/lib/client/mod.js";
import { serveFeed } from "../../dist/lib/http/mod.js";
import { changes, createService } from "../../dist/mod.js";
import { serve } from "../../tests/support/http.js";
import { startNginxTier } from "../../tests/support/nginx_tier.js";
import { Scope } from "../../tests/support/test.js";
import { cities, tableOf } from "../support/cities.js";
import { answer, say, startCopy } from "../support/copy.js";
import { costOf } from "../support/load.js";
import { elapsed, interleave, redis, report, role, roleArgs } from "../support/measure.js";

// For the processes that this one starts. Bun would make at most 256 requests at once.
process.env.BUN_CONFIG_MAX_HTTP_REQUESTS = "20000";
const table = tableOf("cities");
const { bg, ...service } = role === "clients" ? {} : createService({ redis });

if (role === "feed") await runFeed();
else if (role === "clients") await runClients(roleArgs[0], Number(roleArgs[1]));
else if (role === "reader") await runReader(roleArgs[0]);
else {
  measureSize();
  const feed = startCopy("feed");
  const url = await feed.next();
  await measureLatency(url);
  await measureRedis(url, feed);
  await Scope.run(async (scope) => measureNginx(await startNginxTier(scope, url), feed));
  await feed.end();
}
process.exit(0);

/** As a bundler that splits code gives it. */
function measureSize() {
  const outdir = mkdtempSync(join(tmpdir(), "lastgood-"));
  const sizeWith = (...flags) => {
    const meta = join(outdir, "meta.json");
    execFileSync("esbuild", [
      "../dist/lib/client/mod.js",
      "--bundle",
      "--minify",
      "--format=esm",
      "--log-level=error",
      `--outdir=${outdir}`,
      `--metafile=${meta}`,
      ...flags,
    ]);
    const { outputs } = JSON.parse(readFileSync(meta));
    const entry = Object.keys(outputs).find((path) => path.endsWith("/mod.js"));
    const eager = outputs[entry].imports.filter(({ kind }) => kind === "import-statement").map((
      { path },
    ) => path);
    return gzipSync([entry, ...eager].map((path) => readFileSync(path)).join(""), { level: 9 })
      .length / 1000;
  };
  report("The client with tables, minified and gzipped", "kB", {
    lastgood: sizeWith("--splitting"),
    "25 kB": 25,
  });
  report("The client with all that it loads lazily", "kB", { lastgood: sizeWith(), "45 kB": 45 });
  rmSync(outdir, { recursive: true });
}

async function measureLatency(url) {
  const rows = cities();
  await bg.publish(table, rows, { timeout: "5m" });
  const readers = {
    lastgood: startCopy("reader", url),
    "a mirror on Redis": startCopy("reader", "redis"),
  };
  await Promise.all(Object.values(readers).map((reader) => reader.next()));
  const samples = {};
  // One at a time, since both readers and the feed would otherwise compete for two cores.
  for (let round = 0; round < 3; round++) {
    for (const [name, reader] of Object.entries(readers)) {
      await reader.ask("follow");
      const change = () => changes({ put: [{ ...rows[0], population: Math.random() }] });
      const once = () => elapsed(() => Promise.all([reader.next(), bg.publish(table, change())]));
      (samples[name] ??= []).push(
        ...(await interleave({ once }, { rounds: 100, warmUp: 100 })).once,
      );
      await reader.ask("stop");
    }
  }
  report("One changed row, until a client has it", "ms", samples);
  await Promise.all(Object.values(readers).map((reader) => reader.end()));
}

async function runReader(url) {
  let mirror;
  say(true);
  await answer(async (question) => {
    await mirror?.close();
    if (question === "stop") return true;
    mirror = await (url === "redis" ? bg : connect(url)).read(table).ready();
    mirror.onChange(() => say(true));
    return true;
  });
}

async function measureRedis(url, feed) {
  const client = new Redis(redis);
  const [connections, traffic] = [{}, {}];
  await bg.publish("k", 0);
  for (const [name, count] of [["10 clients", 10], ["lastgood", 5000]]) {
    const clients = startCopy("clients", url, count);
    await clients.next();
    const cpuBefore = (await feed.ask()).cpuMs;
    // The same time for both, since heartbeats are part of the traffic.
    const { bytesOut } = await costOf(() =>
      Promise.all([sleep(20_000), publishTo(clients, 5, 30_000)])
    );
    connections[name] = Number(/connected_clients:(\d+)/.exec(await client.info("clients"))[1]);
    traffic[name] = bytesOut;
    if (count > 10) {
      const perClient = 1000 * ((await feed.ask()).cpuMs - cpuBefore) / count / 5;
      report("A feed's CPU for one client and a new 30 kB value", "µs", { lastgood: perClient });
    }
    await clients.end();
  }
  report("5,000 clients: Redis's connections", "connections", connections);
  report("5,000 clients: Redis's traffic", "bytes", traffic);
}

async function measureNginx(url, feed) {
  const clients = startCopy("clients", url, 1000);
  await clients.next();
  const before = await feed.ask();
  await publishTo(clients, 1, 1e6);
  const [{ bytes }] = await bg.history("k");
  const sent = (await feed.ask()).bytes - before.bytes;
  report("1,000 clients behind nginx: what the feed sends of a new 1 MB value", "bytes", {
    lastgood: sent,
    "the value": bytes,
  });
  await clients.end();
}

async function publishTo(clients, times, bytes) {
  for (let i = 0; i < times; i++) {
    await clients.ask((await bg.publish("k", randomBytes(bytes).toString("base64"))).version);
  }
}

async function runFeed() {
  const handler = serveFeed(service, { datasets: ["k", table] });
  let bytes = 0;
  say(serve(new Scope(), async (request, info) => {
    const response = await handler(request, info);
    bytes += Number(response.headers.get("content-length"));
    return response;
  }));
  await answer(() => {
    const { user, system } = process.cpuUsage();
    return { bytes, cpuMs: (user + system) / 1000 };
  });
}

async function runClients(url, count) {
  const mirrors = [];
  while (mirrors.length < count) {
    const read = () => connect(url).read("k", { select: () => true }).ready({ timeout: "5m" });
    mirrors.push(...await Promise.all(Array.from({ length: Math.min(100, count) }, read)));
  }
  say(true);
  await answer(async (version) => {
    while (mirrors.some((mirror) => mirror.status().version < version)) await sleep(50);
    return true;
  });
}
