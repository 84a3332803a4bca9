// A fleet that rolls out versions, some of which make a reader reject them, exit or hang.
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { startAgent } from "../support/agent.js";
import { startProxy } from "../support/proxy.js";
import { generator } from "../support/random.js";
import { startRedis } from "../support/redis.js";
import { until } from "../support/test.js";
import { checkRollouts } from "./checker.js";
import { dealFaults, FAULTS } from "./faults.js";
import { buildWithout } from "./mutants.js";

/** Faults also halt good versions, and each halt in a row doubles the wait for the next try. */
const LANDING_MS = 60_000;
const ANY_FLEET = Object.keys(FAULTS).filter((name) => !/loader|uploads|leases/.test(name));

/** While the file `flag` exists, half of the loads give poison. */
async function work({ bg, emit, lastgood, import: load }, flag) {
  const { existsSync } = await load("node:fs");
  const rollout = { steps: [1, "50%"], bake: "500ms" };
  bg.write(lastgood.defineDataset("rules", { rollout }), () => {
    const effect = existsSync(flag) && ["throw", "exit", "hang"][Math.floor(6 * Math.random())];
    const id = `${effect ? "poison" : "good"}-${crypto.randomUUID()}`;
    emit("began", { id });
    return { id, effect, loadedAt: Date.now() };
  }, { every: "400ms" });
}

function read(context, canary) {
  const mirror = context.mirror = context.bg.read("rules", { every: "1h", canary });
  mirror.onChange(({ id, effect }, previous) => {
    const { version } = mirror.status();
    context.emit("held", { id, effect, version, canary, isFirst: !previous });
    if (effect === "throw") setTimeout(() => mirror.reject(new Error("no"), { version }), 150);
    if (effect === "exit") globalThis.process.exit(1);
    if (effect === "hang") Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
  });
}

export async function runRolloutChaos(scope, { seed, minutes, without, faults = ANY_FLEET }) {
  const log = [];
  const note = (event) => log.push({ at: Date.now(), ...event });
  const redis = await startRedis(scope);
  const flag = join(scope.directory(), "poison");
  const env = buildWithout(scope, without);
  const roles = [[work, flag], [work, flag], [read, false], ...Array(4).fill([read, true])];
  const members = await Promise.all(
    roles.map((role, i) => supervise(scope, redis, role, i, env, note)),
  );
  const random = generator(seed);

  async function awaitLanding() {
    const since = Date.now();
    const hasLanded = ({ mirror }, since) => mirror.get()?.loadedAt > since;
    await Promise.all(
      members.slice(2).map((member) => until(() => member.agent.run(hasLanded, since), LANDING_MS)),
    ).catch(() => {});
    note({ type: "landed", ms: Date.now() - since, boundMs: LANDING_MS });
  }

  await awaitLanding();
  const end = Date.now() + minutes * 60_000;
  do {
    writeFileSync(flag, "");
    await dealFaults({ redis, members, note }, faults, random, { count: 8, maxGapMs: 3000 });
    rmSync(flag);
    if (checkRollouts(log).length === 0) await awaitLanding();
  } while (Date.now() < end && checkRollouts(log).length === 0);
  return { log, violations: checkRollouts(log) };
}

/** Starts a process again whenever it ends, kills it when it hangs, and watches its snapshots. */
async function supervise(scope, redis, [role, argument], index, env, note) {
  const runtime = index % 2 ? "bun" : "deno";
  const proxy = await startProxy(scope, redis.port);
  const options = { redis: proxy.url, lease: 2000, snapshots: scope.directory() };
  const member = { proxy, start: () => until(() => member.agent.running) };
  let isOver = false;
  const running = (async () => {
    for (let life = 1; !isOver; life++) {
      const process = `${role.name}-${index}-${runtime}.${life}`;
      const agent = member.agent = await startAgent(scope, runtime, undefined, {
        env,
        onEvent(event) {
          note({ ...event, process });
          if (event.effect === "hang") sleep(2500).then(() => agent.kill());
        },
      });
      agent.run(({ open }, options) => open(options), options)
        .then(() => agent.run(role, argument)).catch(() => {});
      const { signal } = await agent.exited;
      if (!signal && agent.stderr) note({ type: "crash", process, stderr: agent.stderr });
      await sleep(100);
    }
  })();
  const watch = setInterval(() => {
    const id = poisonIn(options.snapshots);
    if (id) note({ type: "saved", id });
  }, 50);
  await until(() => member.agent);
  scope.defer(async () => {
    isOver = true;
    clearInterval(watch);
    await Promise.all([member.agent.kill(), running]);
  });
  return member;
}

function poisonIn(directory) {
  for (const name of readdirSync(directory)) {
    try {
      const found = /poison-[\da-f-]{36}/.exec(readFileSync(join(directory, name), "latin1"));
      if (found) return found[0];
    } catch (error) {
      if (error.code !== "ENOENT") throw error;
    }
  }
}
