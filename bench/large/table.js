// A table of 135,000 rows and one of ten times as many, with a reader in another process.
import { Buffer } from "node:buffer";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { Redis } from "ioredis";
import { changes, createService } from "../../dist/mod.js";
import { changeOnePercent, cities, parseTime, tableOf, watched } from "../support/cities.js";
import { answer, clockOffset, fromCopy, say, startCopy } from "../support/copy.js";
import { rows as smallRows } from "../support/data.js";
import { costOf } from "../support/load.js";
import {
  elapsed,
  interleave,
  percentile,
  redis,
  report,
  role,
  roleArgs,
  settledHeap,
  timed,
} from "../support/measure.js";

const LEASE_MS = 10_000;
const [times] = roleArgs.map(Number);
const table = tableOf(`cities${times}`);

if (role === "reader") await read();
else if (role) say(await write());
else {
  const [one, ten] = [await fromCopy("writer", 1), await fromCopy("writer", 10)];
  const against = (work, unit, lastgood, peers) => report(work, unit, { lastgood, ...peers });
  const parse = { "a parse": one.parse };
  against("Table, first load: reader's longest stall", "ms", one.first.stall, parse);
  against("Table, 1% changed: bytes per reader", "bytes", one.changeBytes, {
    "a first load": one.firstBytes,
  });
  against("Table, 1% changed: reader's time", "ms", one.changeTime, parse);
  against("Table, reloading all rows: writer's longest stall", "ms", one.againStall, parse);
  against("Table, reloading all rows: writer's time", "ms", one.againTime, {
    "JSON.stringify": one.stringify,
  });
  report("One row to another process", "ms", one.oneRow);
  report("One row to another process, 10× the rows", "ms", ten.oneRow);
  report("table.get()", "ns", one.get);
  against("Table: reader's heap", "MB", one.first.heap, { "a Map": one.mapHeap });
  for (
    const [work, unit, read] of [
      ["first load", "ms", (each) => each.first.time],
      ["reader's heap", "MB", (each) => each.first.heap],
      ["reloading all rows", "ms", (each) => each.againTime],
      ["longest Redis command", "ms", (each) => each.longestCommand],
    ]
  ) against(`10× the rows: ${work}`, unit, read(ten), { "1× the rows": read(one) });
}
process.exit(0);

async function read() {
  const { bg } = createService({ redis });
  const small = await bg.read("small").ready();
  const before = await settledHeap();
  let mirror;
  const first = await watched(async () =>
    mirror = await bg.read(table, { push: false, every: Infinity }).ready()
  );
  say({ ...first, heap: (await settledHeap() - before) / 1e6 });
  await answer(async (question) => {
    if (question === "time") return performance.now();
    if (question === "pull") return await elapsed(() => mirror.refresh());
    if (question === "get") return await timeGets(mirror.get());
    if (question === "map") {
      const [text, before] = [JSON.stringify([...mirror.get().values()]), await settledHeap()];
      const map = new Map(
        JSON.parse(text).map((
          row,
        ) => [row.cityId, frozen(Object.assign(row, { updatedAt: new Date(row.updatedAt) }))]),
      );
      return [(await settledHeap() - before) / 1e6, map.size, text.length][0];
    }
    await mirror.close();
    mirror = await bg.read(table).ready();
    for (const each of [small, mirror]) each.onChange(() => say(performance.now()));
    return "following";
  });
}

/** As a mirror holds it. On Bun, freezing an array makes it several times larger. */
function frozen(row) {
  [row, row.loc, row.loc.coordinates].forEach(Object.freeze);
  return row;
}

function timeGets(table) {
  const keys = [...table.keys()];
  const args = Array.from({ length: 2 ** 16 }, () => keys[Math.floor(Math.random() * keys.length)]);
  const map = new Map(table);
  const [found, missing] = [{ one: 1 }, { one: 0 }];
  return interleave({
    lastgood: timed((key) => table.get(key) ? found : missing, args, { sync: true }),
    "Map.get": timed((key) => map.get(key) ? found : missing, args, { sync: true }),
  });
}

async function write() {
  const rows = cities({ times });
  const rounds = times > 1 ? 3 : 5;
  const [client, { bg }] = [new Redis(redis), createService({ redis, lease: LEASE_MS })];
  await client.config("SET", "slowlog-log-slower-than", 0, "slowlog-max-len", 1_000_000);
  await client.slowlog("RESET");
  let next = () => rows;
  let startedAt;
  const manual = { every: Infinity, immediate: false, timeout: "10m" };
  const writer = bg.write(table, () => (startedAt = performance.now(), next()), manual);
  const payload = smallRows(1000);
  const small = bg.write(
    "small",
    () => (startedAt = performance.now(), { startedAt, payload }),
    manual,
  );
  await Promise.all([writer.refresh(), small.refresh()]);

  const result = { changeBytes: [], changeTime: [], againStall: [], againTime: [], stringify: [] };
  const reader = startCopy("reader", times);
  result.firstBytes = (await costOf(async () => result.first = await reader.next())).bytesOut;
  for (let i = 0; i < rounds; i++) {
    changeOnePercent(rows);
    const { time, stall } = await watched(() => writer.refresh());
    result.againTime.push(time);
    result.againStall.push(stall);
    result.changeBytes.push(
      (await costOf(async () => result.changeTime.push(await reader.ask("pull")))).bytesOut,
    );
    if (times === 1) result.stringify.push(await elapsed(() => Buffer.from(JSON.stringify(rows))));
  }
  // Once in each lease, the writer has Redis hash every part.
  await sleep(LEASE_MS + 1000);
  result.longestCommand = await slowestKindOfCommand(client);
  await client.config("SET", "slowlog-log-slower-than", -1);
  if (times === 1) {
    Object.assign(result, {
      parse: await parseTime(rows),
      get: await reader.ask("get"),
      mapHeap: await reader.ask("map"),
    });
  }

  const offset = await clockOffset(reader);
  await reader.ask("follow");
  next = () =>
    changes({ put: [{ ...rows[Math.floor(Math.random() * rows.length)], population: startedAt }] });
  const untilSeen = (each) => async () =>
    (await Promise.all([reader.next(), each.refresh()]))[0] + offset - startedAt;
  result.oneRow = await interleave({
    lastgood: untilSeen(writer),
    "a 1 KB dataset": untilSeen(small),
  }, { rounds: 300, warmUp: 200 });
  await reader.end();
  return result;
}

/**
 * In ms, the median call of the slowest command or script that names the table. The longest single
 * call would tell nothing, since Redis also counts the time in which another process had its core.
 */
async function slowestKindOfCommand(client) {
  const calls = (await client.slowlog("GET", -1))
    .filter(([, , , args]) => args.some((arg) => arg.includes(`{${table.key}}`)))
    // A script's first call sends its text, which Redis must compile.
    .filter(([, , , [name]]) => name !== "eval");
  const kinds = Map.groupBy(calls, ([, , , [name, script]]) => name === "evalsha" ? script : name);
  const medianOf = (kind) => percentile(kind.map(([, , micros]) => micros / 1000), 0.5);
  return Math.max(...[...kinds.values()].map(medianOf));
}
