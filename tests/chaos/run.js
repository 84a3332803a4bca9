import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { startAgent } from "../support/agent.js";
import { root } from "../support/process.js";
import { startProxy } from "../support/proxy.js";
import { startRedis } from "../support/redis.js";
import { until } from "../support/test.js";
import { catchUp, measureLag, readBusy, startBusy } from "./busy.js";
import { check } from "./checker.js";
import { FAULTS } from "./faults.js";
import { call, publish, read, readTable, work, workOnTable, write } from "./roles.js";

const LEASE_MS = 2000;
const FAULTS_PER_ROUND = 20;

/** Runs rounds of faults, letting the fleet heal after each, until time is up or a guarantee breaks. */
export async function runChaos(
  scope,
  { seed, minutes, withoutFence, faults = Object.keys(FAULTS) },
) {
  const log = [];
  const note = (event) => log.push({ at: Date.now(), ...event });
  const redis = await startRedis(scope);
  const env = withoutFence ? { LASTGOOD_ENTRY: buildWithoutFence(scope) } : {};
  const { publisher, far } = await startBusy(scope, redis, { lease: LEASE_MS }, {
    env,
    onEvent: (event) => note({ ...event, process: "busy publisher" }),
  });
  const members = await Promise.all(
    [work, work, work, read, read, read, readBusy].map((role, i) =>
      startMember(scope, role === readBusy ? far : redis, role, i, env, note)
    ),
  );
  const fleet = { redis, members, publisher, note };
  const random = generator(seed);
  const pick = (items) => items[Math.floor(random() * items.length)];

  await awaitHealing(fleet);
  const end = Date.now() + minutes * 60_000;
  do {
    const busy = new Map();
    for (let i = 0; i < FAULTS_PER_ROUND; i++) {
      const [name, member, holdMs, gapMs] = [
        pick(faults),
        pick(members),
        50 + random() ** 2 * 3000,
        random() * 600,
      ];
      const { on, run, loses } = FAULTS[name];
      const victim = { member, proxy: member.proxy, redis }[on];
      await busy.get(victim);
      note({ type: "fault", name });
      const from = Date.now();
      const running = Promise.resolve(run(fleet, member, () => sleep(holdMs)));
      busy.set(victim, running.then(() => loses && note({ type: "lost", from })));
      await sleep(gapMs);
    }
    await Promise.all(busy.values());
    await awaitHealing(fleet);
  } while (Date.now() < end && check(log).length === 0);

  // Litter is collected once per lease, and a version and its history use a few dozen segments.
  await until(
    async () => (await redis.call("KEYS", "*:segment:{table}:*")).length < 40,
    5 * LEASE_MS,
  )
    .catch(() => note({ type: "littered" }));
  if ((await redis.call("KEYS", "*:segment:{busy}:*")).length > 400) note({ type: "littered" });
  const crashes = log.filter(({ type }) => type === "crash").map((e) =>
    `${e.process} crashed: ${e.stderr}`
  );
  return { log, violations: [...check(log), ...crashes] };
}

async function startMember(scope, redis, role, index, env, note) {
  const runtime = index % 2 ? "bun" : "deno";
  const proxy = await startProxy(scope, redis.port);
  const options = { redis: proxy.url, lease: LEASE_MS, snapshots: scope.directory() };
  let life = 0;
  const member = {
    role,
    proxy,
    async start() {
      const process = `${role.name}-${index}-${runtime}.${++life}`;
      const agent = await startAgent(scope, runtime, role === readBusy ? undefined : options, {
        env,
        onEvent: (event) => note({ ...event, process }),
      });
      agent.exited.then(({ signal }) =>
        signal || note({ type: "crash", process, stderr: agent.stderr })
      );
      await agent.run(role, options);
      if (role === read) {
        for (const more of [call, write, publish, readTable]) await agent.run(more);
        await agent.run((context) => context.publishing = true);
      }
      if (role === work) await agent.run(workOnTable);
      member.agent = agent;
    },
  };
  await member.start();
  return member;
}

async function awaitHealing({ redis, members, publisher, note }) {
  const since = Date.now();
  const readers = members.filter(({ role }) => role === read).map(({ agent }) => agent);
  const caughtUp = async ({ bg, mirrors }, since) => {
    const daily = (await bg.status()).find(({ key }) => key === "daily");
    return [mirrors.fast, mirrors.table].every((mirror) => mirror.status().publishedAt > since) &&
      mirrors.daily.status().version >= daily.version;
  };
  const invalidated = async () => {
    await until(() => readers[0].run(async ({ cache }) => (await cache.clear()).shared));
    note({ type: "lost", from: since });
    const follows = async ({ cached }, since) => (await cached(0)).loadedFrom >= since;
    return await Promise.all(readers.map((reader) => until(() => reader.run(follows, since))));
  };
  // The last change of the input is the one that cannot be made up for by another.
  const derived = async () => {
    const quiet = (context) => (context.publishing = false, context.appending);
    await Promise.all(readers.map((reader) => reader.run(quiet)));
    const last = await until(() =>
      readers[0].run(async ({ append }, id) => (await append(id), id), crypto.randomUUID())
    );
    const follows = ({ derived }, last) => derived.get().at(-1) === last;
    await Promise.all(readers.map((reader) => until(() => reader.run(follows, last))));
    return await Promise.all(readers.map((reader) => reader.run((c) => c.publishing = true)));
  };
  const busyReader = members.find(({ role }) => role === readBusy).agent;
  const conditions = {
    "the busy table": () => catchUp(publisher, busyReader, "mirror"),
    "the derived dataset": derived,
    "the caches": invalidated,
    "the schedules": async () =>
      await redis.call(
        "EXISTS",
        ...["fast", "daily"].map((key) => `lastgood:default:jobs:{${key}}:repeat`),
      ) === 2,
    "the daily value": async () =>
      (await redis.call("HKEYS", "lastgood:default:dataset:{daily}")).some((field) =>
        field.startsWith("value:")
      ),
    "the mirrors": () =>
      Promise.all(readers.map((reader) => until(() => reader.run(caughtUp, since)))),
  };
  await Promise.all(
    Object.entries(conditions).map(async ([waitingFor, condition]) => {
      await until(condition).catch(() => {});
      note({ type: "healed", waitingFor, ms: Date.now() - since, boundMs: LEASE_MS + 5000 });
    }),
  );
  await measureLag(publisher, busyReader, note);
}

/** A copy of the sources whose publish script does not compare the owner token. */
function buildWithoutFence(scope) {
  mkdirSync(join(root, ".cache"), { recursive: true });
  const copy = mkdtempSync(join(root, ".cache/without-fence-"));
  scope.defer(() => rmSync(copy, { recursive: true }));
  for (const name of ["mod.ts", "lib", "jobs"]) {
    cpSync(join(root, name), join(copy, name), { recursive: true });
  }
  const file = join(copy, "lib/backend/redis/datasets/scripts.ts");
  const [before, after] = readFileSync(file, "utf8").split(/^.*"fenced".*$/m);
  if (!after) throw new Error("The fence is not where it was");
  writeFileSync(file, before + after);
  return join(copy, "mod.ts");
}

/** A Lehmer generator, so that a seed always gives the same faults in the same order. */
function generator(seed) {
  let state = (Math.abs(seed) * 2654435761) % 2147483646 + 1;
  return () => (state = state * 48271 % 2147483647) / 2147483647;
}
