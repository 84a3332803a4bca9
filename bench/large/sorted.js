// Sorted indexes and derived tables, on the 411,961 rows of @ip-location-db/asn and on a tenth of them.
import { readFileSync } from "node:fs";
import process from "node:process";
import { csv } from "../../lib/formats/mod.ts";
import { SingleVersion } from "../../lib/table/version.ts";
import { changes, createService, defineTable } from "../../mod.ts";
import { elapsed, interleave, report, settledHeap, timed } from "../support/measure.js";

const file = new URL("../../node_modules/@ip-location-db/asn/asn-ipv4-num.csv", import.meta.url);
const columns = { start: "integer", end: "integer", asn: "integer", name: "text" };
const rows = await csv({ header: false, columns })(new Response(readFileSync(file)));
const tenth = rows.filter((_, i) => i % 10 === 0);
const sorted = { start: "start", name: "name" };
const { bg } = createService({ logger: false });

async function publish(key, rows) {
  const table = defineTable(key, { key: "start" });
  await bg.publish(table, rows, { timeout: "5m" });
  return table;
}
const read = (table, options) =>
  bg.read(table, { push: false, every: Infinity, ...options }).ready({ timeout: "5m" });
const [all, small] = [await publish("all", rows), await publish("small", tenth)];

const before = await settledHeap();
const plain = await read(all);
const tableBytes = await settledHeap() - before;
const indexed = await read(all, { sorted });
const indexBytes = (await settledHeap() - before - 2 * tableBytes) / 2;
report("Sorted index: memory", "MB", { lastgood: indexBytes / 1e6, "the table": tableBytes / 1e6 });

await measureQueries(indexed.get(), (await read(small, { sorted })).get());
await measureBuilding();
await measureChanges();
process.exit(0);

async function measureQueries(table, smallTable) {
  const sqlite = await import(globalThis.Bun ? "bun:sqlite" : "node:sqlite");
  const db = new (sqlite.Database ?? sqlite.DatabaseSync)(":memory:");
  db.exec(
    "create table asn (start integer primary key, end integer, asn integer, name text); begin",
  );
  const insert = db.prepare("insert into asn values (?, ?, ?, ?)");
  for (const row of rows) insert.run(...Object.values(row));
  db.exec("commit; create index by_name on asn (name)");
  const holding = db.prepare("select * from asn where start <= ? order by start desc limit 1");
  const page = db.prepare("select * from asn order by name limit 20 offset ?");

  function search(ip) {
    let [low, high] = [0, rows.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (rows[middle].start <= ip) low = middle + 1;
      else high = middle;
    }
    return rows[low - 1];
  }
  const randomly = (below) => Array.from({ length: 4096 }, () => Math.floor(below * Math.random()));
  const [ips, offsets] = [
    randomly(3e9).map((ip) => ip + rows[0].start),
    randomly(tenth.length - 20),
  ];
  const [found, none] = [{ one: 1 }, { one: 0 }];
  const each = (call, args) => timed((arg) => call(arg) ? found : none, args, { sync: true });
  report(
    "Sorted index: the range that holds an IP address",
    "ns",
    await interleave({
      lastgood: each((ip) => table.range("start", { lte: ip, reverse: true, limit: 1 })[0], ips),
      "a binary search": each(search, ips),
      SQLite: each((ip) => holding.get(ip), ips),
    }),
  );
  report(
    "Sorted index: a page of 20 at any offset",
    "ns",
    await interleave({
      lastgood: each((offset) => table.range("name", { offset: 9 * offset, limit: 20 }), offsets),
      "a table a tenth the size": each(
        (offset) => smallTable.range("name", { offset, limit: 20 }),
        offsets,
      ),
      SQLite: each((offset) => page.all(9 * offset), offsets.slice(0, 16)),
    }, { rounds: 5, warmUp: 1 }),
  );
}

/** On the table in memory alone, since decoding would hide the index in its noise. */
async function measureBuilding() {
  const build = (sorted) =>
    elapsed(async () => {
      const edit = await SingleVersion.edit({ indexes: {}, sorted, keyOf: ({ start }) => start });
      for (const row of rows) edit.put(row.start, row, 0, 0);
      return edit.finish("");
    });
  const byName = (a, b) => a.name < b.name ? -1 : a.name > b.name ? 1 : a.start - b.start;
  report(
    "Sorted index: building",
    "ms",
    await interleave({
      lastgood: async () => await build({ name: ({ name }) => name }) - await build({}),
      "Array.sort": () => elapsed(() => rows.toSorted(byName)),
    }, { rounds: 3, warmUp: 1 }),
  );
}

async function measureChanges() {
  let n = 0;
  const change = (table) =>
    bg.publish(table, changes({ put: [{ ...tenth[++n], name: `name ${n}` }] }));
  const pull = (mirror, other) => async () => {
    await change(all);
    const ms = await elapsed(() => mirror.refresh());
    return (await other.refresh(), ms);
  };
  report(
    "One changed row, in a reader with two sorted indexes",
    "ms",
    await interleave({
      lastgood: pull(indexed, plain),
      "no index": pull(plain, indexed),
    }),
  );

  async function throughDerived(source) {
    const derived = defineTable(`${source.key} derived`, { key: "start" });
    bg.write(
      derived,
      ({ inputs: { source }, changed }) =>
        changed ? changes({ put: changed.source.changed.map((key) => source.get(key)) }) : source,
      { inputs: { source }, timeout: "5m" },
    );
    const mirror = await bg.read(derived).ready({ timeout: "5m" });
    return () =>
      elapsed(async () =>
        await mirror.ready({ atLeast: (await change(source)).version, of: source })
      );
  }
  report(
    "One changed row, through a derived table",
    "ms",
    await interleave({
      lastgood: await throughDerived(all),
      "a table a tenth the size": await throughDerived(small),
    }),
  );
}
