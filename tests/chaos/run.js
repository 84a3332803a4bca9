import { startAgent } from "../support/agent.js";
import { reservePort } from "../support/ports.js";
import { startProxy } from "../support/proxy.js";
import { generator } from "../support/random.js";
import { startRedis } from "../support/redis.js";
import { until } from "../support/test.js";
import { catchUp, measureLag, readBusy, startBusy } from "./busy.js";
import { check } from "./checker.js";
import { dealFaults, FAULTS } from "./faults.js";
import { buildWithout } from "./mutants.js";
import {
  call,
  client,
  feed,
  publish,
  read,
  readTable,
  readTables,
  work,
  workOnTable,
  workOnTables,
  write,
} from "./roles.js";

const LEASE_MS = 2000;
const OVER_HTTP = "the reader over HTTP";
/** A client cannot tell a waiting request from one that a partition has swallowed, until it times out. */
const LOST_REQUEST_MS = 30_000;
const TABLES = ["table", "packed"];

/** Runs rounds of faults, letting the fleet heal after each, until time is up or a guarantee breaks. */
export async function runChaos(
  scope,
  { seed, minutes, without, faults = Object.keys(FAULTS), round = 20 },
) {
  const log = [];
  const note = (event) => log.push({ at: Date.now(), ...event });
  const redis = await startRedis(scope);
  const env = buildWithout(scope, without);
  const { publisher, far } = await startBusy(scope, redis, { lease: LEASE_MS }, {
    env,
    onEvent: (event) => note({ ...event, process: "busy publisher" }),
  });
  const http = { port: await reservePort(scope) };
  const upstreams = new Map([[readBusy, far], [client, http]]);
  const members = await Promise.all(
    [work, work, work, read, read, read, readBusy, feed, client].map((role, i) =>
      startMember(scope, upstreams.get(role) ?? redis, role, i, { env, note, http })
    ),
  );
  const fleet = { redis, members, publisher, note };
  const random = generator(seed);

  await awaitHealing(fleet);
  const end = Date.now() + minutes * 60_000;
  do {
    await dealFaults(fleet, faults, random, { count: round, maxGapMs: 600 });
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

async function startMember(scope, upstream, role, index, { env, note, http }) {
  const runtime = index % 2 ? "bun" : "deno";
  const proxy = await startProxy(scope, upstream.port);
  const options = { redis: proxy.url, lease: LEASE_MS, snapshots: scope.directory() };
  let life = 0;
  const member = {
    role,
    proxy,
    async start() {
      const process = `${role.name}-${index}-${runtime}.${++life}`;
      const agent = await startAgent(
        scope,
        runtime,
        [readBusy, client].includes(role) ? undefined : options,
        {
          env,
          onEvent: (event) => note({ ...event, process }),
        },
      );
      agent.exited.then(({ signal }) =>
        signal || note({ type: "crash", process, stderr: agent.stderr })
      );
      await agent.run(
        role,
        role === feed
          ? http
          : role === client
          ? { ...options, url: `http://127.0.0.1:${proxy.port}` }
          : options,
      );
      if (role === client) {
        for (const more of [read, readTables]) await agent.run(more);
        for (const key of TABLES) await agent.run(readTable, key);
      }
      if (role === read) {
        for (const more of [call, write, publish, readTables]) await agent.run(more);
        for (const key of TABLES) await agent.run(readTable, key);
        await agent.run((context) => context.publishing = true);
      }
      if (role === work) {
        for (const key of TABLES) await agent.run(workOnTable, key);
        await agent.run(workOnTables);
      }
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
    return [mirrors.fast, mirrors.table, mirrors.packed, mirrors.books].every((mirror) =>
      mirror.status().publishedAt > since
    ) &&
      mirrors.daily.status().version >= daily.version;
  };
  const invalidated = async () => {
    await until(() => readers[0].run(async ({ cache }) => (await cache.clear()).shared));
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
  const overHttp = ({ mirrors: { fast, table, packed, books } }, since) =>
    [fast, table, packed, books].every((mirror) => mirror.status().publishedAt > since);
  const httpReader = members.find(({ role }) => role === client).agent;
  const conditions = {
    [OVER_HTTP]: () => until(() => httpReader.run(overHttp, since), 60_000),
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
      const cause = await until(condition).then(() => undefined, rootCauseOf);
      const boundMs = LEASE_MS + 5000 + (waitingFor === OVER_HTTP ? LOST_REQUEST_MS : 0);
      note({ type: "healed", waitingFor, ms: Date.now() - since, boundMs, cause });
    }),
  );
  await measureLag(publisher, busyReader, note);
}

function rootCauseOf(error) {
  return error.cause ? rootCauseOf(error.cause) : error.message;
}
