// Publishes a deadly version to five supervised servers, and then its fix. With --chart it also does
// so without a roll-out, and draws the failed requests of both runs into docs/rollouts.svg.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { failureChart } from "../bench/chart.js";
import { createService, defineDataset } from "../mod.ts";
import { reservePort } from "../tests/support/ports.js";
import { root, RUN, start } from "../tests/support/process.js";
import { startRedis } from "../tests/support/redis.js";
import { Scope, until } from "../tests/support/test.js";

const SERVERS = 5;
/** In seconds since the requests began. */
const [BAD_AT, FIX_AT] = [2, 8];

const startedAt = Date.now();
const print = (who, text) =>
  console.log(
    `${((Date.now() - startedAt) / 1000).toFixed(2).padStart(6)}s  ${who.padEnd(9)} ${text}`,
  );
const rulesOf = (length) => Array.from({ length }, (_, i) => `rule ${i}`);

const withRollout = await Scope.run((scope) => play(scope, { steps: [1, "50%"], bake: "2s" }));
if (process.argv.includes("--chart")) {
  const runs = {
    "Without a roll-out": await Scope.run((scope) => play(scope, false)),
    "With a roll-out": withRollout,
  };
  const marks = { "deadly version": BAD_AT, fix: FIX_AT };
  writeFileSync(join(root, "docs/rollouts.svg"), failureChart(runs, marks));
}

/** Resolves to each request, as its time in seconds and whether it failed. */
async function play(scope, rollout) {
  const redis = await startRedis(scope);
  const { bg, subscribe, close } = createService({ redis: redis.url, lease: "2s", logger: false });
  scope.defer(close);
  subscribe(({ type, step, steps, reason }) => {
    if (type === "rollout:step") print("roll-out", `step ${step} of ${steps}`);
    if (type === "rollout:halted") print("roll-out", `halted. ${reason}`);
    if (type === "rollout:done") print("roll-out", "done");
  });
  const rules = defineDataset("rules", { rollout });
  await bg.publish(rules, rulesOf(60));
  const urls = await Promise.all(
    Array.from({ length: SERVERS }, (_, i) => supervise(scope, redis, i)),
  );
  const ask = (url) => fetch(url).then((response) => response.text(), () => undefined);
  const allHold = (count) =>
    until(async () =>
      (await Promise.all(urls.map(ask))).every((text) => text === `${count} rules`)
    );
  await allHold(60);
  await until(async () => (await bg.status())[0].readers === SERVERS);

  const [requests, from] = [[], Date.now()];
  const seconds = () => (Date.now() - from) / 1000;
  const traffic = setInterval(() => {
    const at = seconds();
    for (const url of urls) ask(url).then((text) => requests.push({ at, isFailed: !text }));
  }, 50);
  for (const [at, count, what] of [[BAD_AT, 400, "a deadly version"], [FIX_AT, 61, "the fix"]]) {
    await sleep(1000 * (at - seconds()));
    print("demo", `publishes ${what}: ${count} rules`);
    await bg.publish(rules, rulesOf(count));
    await bg.awaitRollout(rules).catch((error) =>
      error.code === "REJECTED" || Promise.reject(error)
    );
  }
  await allHold(61);
  await sleep(Math.max(0, 1000 * (FIX_AT + 6 - seconds())));
  clearInterval(traffic);
  const failed = requests.filter(({ isFailed }) => isFailed).length;
  print(
    "demo",
    `all ${SERVERS} servers hold the fix. ${failed} of ${requests.length} requests failed`,
  );
  return requests;
}

/** Runs a server, and starts it again a second after each crash. Resolves to its URL. */
async function supervise(scope, redis, index) {
  const port = await reservePort(scope);
  const command = [...RUN[index % 2 ? "deno" : "bun"], join(root, "examples/rollout/server.ts")];
  let server, isOver;
  const running = (async () => {
    while (!isOver) {
      server = start(scope, command, { env: { LASTGOOD_REDIS_URL: redis.url, PORT: port } });
      createInterface({ input: server.child.stdout })
        .on("line", (line) => line.startsWith("listens") || print(`server ${index + 1}`, line));
      if ((await server.exited).code) await sleep(1000);
    }
  })();
  scope.defer(() => (isOver = true, Promise.all([server.kill(), running])));
  return `http://127.0.0.1:${port}/`;
}
