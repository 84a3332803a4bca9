// Packed tables beside plain ones. Every writer and every first load has a process of its own.
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import process from "node:process";
import { csv } from "../../dist/lib/formats/mod.js";
import { fileStore } from "../../dist/lib/stores/mod.js";
import { changes, createService, defineTable } from "../../dist/mod.js";
import { cities, watched } from "../support/cities.js";
import { answer, fromCopy, say, startCopy } from "../support/copy.js";
import { costOf } from "../support/load.js";
import {
  elapsed,
  interleave,
  redis,
  report,
  role,
  roleArgs,
  settledMemory,
  timed,
  usedMemory,
} from "../support/measure.js";

const SOURCES = {
  cities: { key: "cityId", counter: "population", times: 1, load: () => cities() },
  asn: { key: "start", counter: "asn", times: 1, load: asn },
  "10× cities": { key: "cityId", counter: "population", times: 10, load: () => cities() },
};
const CHANGES = 10_000;
const SLOWLY = { timeout: "10m" };
const ON_REQUEST = { push: false, every: Infinity };
const [name, kind, folder] = roleArgs;
const { key, counter, times, load } = SOURCES[name] ?? {};
const table = name && defineTable(`${name} ${kind}`, { key, packed: kind === "packed" });

if (role === "writer") await write();
else if (role === "reader") await read();
else if (role === "first") say(await loadFirst({ redis }));
else if (role === "saver") say(await save());
else if (role === "snapshot") say(await loadFirst({ snapshots: fileStore(folder) }));
else for (const each of process.env.PACKED?.split(",") ?? Object.keys(SOURCES)) await compare(each);
process.exit(0);

async function compare(name) {
  const [plain, packed] = [await measure(name, "plain"), await measure(name, "packed")];
  const row = (work, unit, field, plainField = field) =>
    report(`Packed, ${name}: ${work}`, unit, {
      lastgood: packed[field],
      "a plain table": plain[plainField],
    });
  row("reader's memory", "MB", "memory");
  row("reader's memory after 10,000 changes", "MB", "laterMemory", "memory");
  row("first load from Redis", "ms", "time");
  row("first load from a snapshot", "ms", "snapshotTime");
  report(`Packed, ${name}: a random get`, "ns", packed.get);
  row("reader's longest stall in the first load", "ms", "stall");
  row("reader's longest stall through 10,000 changes", "ms", "movingStall");
  row("1% changed, bytes", "bytes", "changeBytes");
  row("1% changed, reader's time", "ms", "changeTime");
  row("writer's first load", "ms", "writeTime");
  row("writer's peak memory", "MB", "writePeak");
}

async function measure(name, kind) {
  const folder = mkdtempSync(join(tmpdir(), "lastgood-"));
  const writer = startCopy("writer", name, kind);
  const result = { ...await writer.next(), changeBytes: [], changeTime: [] };
  await fromCopy("saver", name, kind, folder);
  const [firsts, snapshots] = [[], []];
  for (let i = 0; i < (SOURCES[name].times > 1 ? 1 : 3); i++) {
    firsts.push(await fromCopy("first", name, kind));
    snapshots.push(await fromCopy("snapshot", name, kind, folder));
  }
  rmSync(folder, { recursive: true });
  for (const field of ["time", "stall", "memory"]) {
    result[field] = firsts.map((each) => each[field]);
  }
  result.snapshotTime = snapshots.map(({ time }) => time);

  const reader = startCopy("reader", name, kind);
  await reader.next();
  if (kind === "packed") result.get = await reader.ask("get");
  for (let i = 0; i < 5; i++) {
    await writer.ask({ every: 100, from: i });
    const cost = await costOf(async () => result.changeTime.push(await reader.ask("pull")));
    result.changeBytes.push(cost.bytesOut);
  }
  await reader.ask("follow");
  Object.assign(result, await reader.ask({ until: await writer.ask({ every: CHANGES }) }));
  await Promise.all([reader.end(), writer.end()]);
  return result;
}

function asn() {
  const file = new URL("../../node_modules/@ip-location-db/asn/asn-ipv4-num.csv", import.meta.url);
  const columns = { start: "integer", end: "integer", asn: "integer", name: "text" };
  return csv({ header: false, columns })(new Response(readFileSync(file)));
}

async function write() {
  const source = await load();
  /** The rows stream in, so that the source is no part of the writer's memory. */
  function* rows(from = 0, step = 1, more = 0) {
    for (let i = from; i < times * source.length; i += step) {
      const row = source[i % source.length];
      const copy = Math.floor(i / source.length);
      yield { ...row, [key]: row[key] + copy * 1e8, [counter]: row[counter] + more };
    }
  }
  const { bg } = createService({ redis });
  const writer = bg.write(table, () => rows(), { every: Infinity, immediate: false, ...SLOWLY });
  // Collected now and then, so that the peak is of what is held, and not of garbage.
  const before = await settledMemory();
  let peak = 0;
  let sampling = 0;
  const timer = setInterval(() => {
    const startedAt = performance.now();
    globalThis.Bun ? Bun.gc(true) : globalThis.gc();
    peak = Math.max(peak, usedMemory());
    sampling += performance.now() - startedAt;
  }, 250 * times);
  const time = await elapsed(() => writer.refresh(SLOWLY));
  clearInterval(timer);
  say({
    writeTime: time - sampling,
    writePeak: (Math.max(peak, await settledMemory()) - before) / 1e6,
  });

  await answer(async ({ every, from }) => {
    let version;
    for (const start of from === undefined ? Array(every).keys() : [from]) {
      const put = rows(start, every, from === undefined ? 2 : 1);
      ({ version } = await bg.publish(table, changes({ put }), SLOWLY));
    }
    return version;
  });
}

async function loadFirst(options) {
  const { bg } = createService(options);
  if (options.redis) await bg.status();
  const before = await settledMemory();
  const mirror = bg.read(table, ON_REQUEST);
  const first = await watched(() => mirror.ready(SLOWLY));
  return { ...first, memory: (await settledMemory() - before) / 1e6, size: mirror.get().size };
}

async function save() {
  const service = createService({ redis, snapshots: fileStore(folder) });
  await service.bg.read(table, ON_REQUEST).ready(SLOWLY);
  await service.close(SLOWLY);
  return true;
}

async function read() {
  const { bg } = createService({ redis });
  await bg.status();
  const before = await settledMemory();
  let mirror = await bg.read(table, ON_REQUEST).ready(SLOWLY);
  let [following, stop] = [];
  say(true);
  await answer(async (question) => {
    if (question === "pull") return await elapsed(() => mirror.refresh());
    if (question === "get") return await timeGets(mirror.get());
    if (question === "follow") {
      await mirror.close();
      mirror = await bg.read(table).ready(SLOWLY);
      await settledMemory();
      following = watched(() => new Promise((resolve) => stop = resolve));
      return true;
    }
    await mirror.ready({ atLeast: question.until, ...SLOWLY });
    // Time for a last move to a new base.
    await new Promise((resolve) => setTimeout(resolve, 500 * times + 500));
    stop();
    const { stall } = await following;
    return { movingStall: stall, laterMemory: (await settledMemory() - before) / 1e6 };
  });
}

/** SQLite has a column for each field, with nested values left as JSON text and a Date as a number. */
async function timeGets(table) {
  const sqlite = await import(globalThis.Bun ? "bun:sqlite" : "node:sqlite");
  const db = new (sqlite.Database ?? sqlite.DatabaseSync)(":memory:");
  const fields = new Set();
  for (const row of table.values()) for (const field in row) fields.add(field);
  const columns = [...fields].map((each) =>
    `"${each}"${each === key ? " integer primary key" : ""}`
  );
  db.exec(`create table t (${columns}); begin`);
  const insert = db.prepare(`insert into t values (${columns.map(() => "?")})`);
  const cellOf = (value = null) =>
    value instanceof Date
      ? +value
      : value && typeof value === "object"
      ? JSON.stringify(value)
      : value;
  for (const row of table.values()) insert.run(...[...fields].map((field) => cellOf(row[field])));
  db.exec("commit");
  const select = db.prepare(`select * from t where "${key}" = ?`);
  const keys = [...table.keys()];
  const args = Array.from({ length: 2 ** 16 }, () => keys[Math.floor(Math.random() * keys.length)]);
  const [found, missing] = [{ one: 1 }, { one: 0 }];
  const timeOf = (get) =>
    timed((id) => get(id)[key] === id ? found : missing, args, { sync: true });
  const samples = await interleave({
    lastgood: timeOf((id) => table.get(id)),
    SQLite: timeOf((id) => select.get(id)),
  });
  db.close();
  return samples;
}
