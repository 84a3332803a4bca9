// examples/shop/ on a real PostgreSQL.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import postgres from "postgres";
import { shop } from "../../examples/shop/dataset.ts";
import { loadShop } from "../../examples/shop/loader.ts";
import { output, root, RUN, start } from "../support/process.js";
import { startRedis } from "../support/redis.js";
import { startPostgres } from "../support/servers.js";
import { ON_REQUEST, open } from "../support/services.js";
import { test } from "../support/test.js";

const SCHEMA = readFileSync(join(root, "examples/shop/schema.sql"), "utf8");
const ROWS = `insert into products select 'p' || n, 'product ' || n from generate_series(1, 50) n;
  insert into prices select 'p' || n, n % 7 from generate_series(1, 50) n`;
const NEEDS = { needs: "initdb" };

function connect(scope, url, options) {
  const sql = postgres(url, { max: 1, onnotice() {}, ...options });
  scope.defer(() => sql.end({ timeout: 1 }));
  return sql;
}

/** The loader has a role with no special rights, in a session with unusual settings. */
async function mirrored(scope, setUp, write) {
  const { url } = await startPostgres(scope);
  const db = connect(scope, url);
  await db.unsafe(
    `${setUp}; create role loader login password 'pw'; grant select on all tables in schema public to loader;
    alter role loader set DateStyle = 'SQL, DMY'; alter role loader set TimeZone = 'Asia/Kolkata';
    alter role app set track_activities = off`,
  );
  const load = loadShop(connect(scope, url.replace("app:hunter2", "loader:pw")));
  const loads = [];
  const loader = async (context) => loads[loads.push(await load(context)) - 1];
  const mirror = open(scope).bg.load(shop, loader, { ...ON_REQUEST, ...write });
  async function isEqual() {
    await mirror.refresh();
    for (const name of ["products", "prices"]) {
      const rows = (await db`select sku::text as key, to_jsonb(t) as row from ${db(name)} t`)
        .map(({ key, row }) => [key, { ...row, sku: key }]);
      assert.deepEqual(new Map(mirror.get()[name]), new Map(rows), name);
    }
  }
  await isEqual();
  return {
    url,
    db,
    isEqual,
    loads,
    after: async (statements) => (await db.unsafe(statements), await isEqual()),
  };
}

test(
  "a transaction that commits late is seen whole, and an idle one costs nothing",
  async (scope) => {
    const { url, after, isEqual, loads } = await mirrored(scope, `${SCHEMA}; ${ROWS}`);
    const slow = connect(scope, url);
    await slow.unsafe(
      "begin; update products set name = 'late' where sku = 'p1'; delete from prices where sku = 'p1'",
    );
    await after(
      "update products set sku = 'new' where sku = 'p2'; delete from prices where sku = 'p3'",
    );
    await isEqual();
    assert.deepEqual([loads.at(-1).products.put, loads.at(-1).prices.remove], [[], []]);
    await slow.unsafe("commit");
    await isEqual();
    assert.deepEqual([loads.at(-1).products.put.length, loads.at(-1).prices.remove], [1, ["p1"]]);
  },
  NEEDS,
);

test("a key that changes only its case or its scale", async (scope) => {
  const schema = SCHEMA.replace("sku text", "sku citext").replace("sku text", "sku numeric");
  const { after } = await mirrored(
    scope,
    `create extension citext; ${schema};
    insert into products values ('Ann', 'a'); insert into prices values (1.0, 5)`,
  );
  await after("update products set sku = 'ann'; update prices set sku = 1.00");
}, NEEDS);

test("what no row trigger sees, and writers with few rights", async (scope) => {
  const schema = SCHEMA.replace(
    "cents int not null);",
    `cents int not null) partition by hash (sku);
    create table prices0 partition of prices for values with (modulus 2, remainder 0);
    create table prices1 partition of prices for values with (modulus 2, remainder 1);`,
  );
  const { url, db, after, isEqual } = await mirrored(scope, `${schema}; ${ROWS}`);
  await after(
    `create role clerk; grant select, delete on products to clerk; set role clerk; set search_path = pg_catalog;
    delete from public.products where sku = 'p1'; reset role; reset search_path`,
  );
  await after(
    "set session_replication_role = replica; update prices set cents = 99; reset session_replication_role",
  );
  await after("alter table products add column stock int default 3");
  const dump = join(scope.directory(), "dump");
  await output(scope, ["pg_dump", "-Fc", "-f", dump, url]);
  await after("drop table prices1");
  await after("truncate products");
  await db.unsafe("drop table products, prices, change_log; drop function log_change");
  await output(scope, ["pg_restore", "-d", url, dump]);
  await isEqual();
}, NEEDS);

test("a write with the triggers off is mended by fullEvery", async (scope) => {
  const { after } = await mirrored(scope, `${SCHEMA}; ${ROWS}`, { fullEvery: 1 });
  await after("alter table prices disable trigger all; update prices set cents = 1");
}, NEEDS);

test("the shop pages by price, and an edit shows at once in another process", async (scope) => {
  const [{ url }, redis] = await Promise.all([startPostgres(scope), startRedis(scope)]);
  await connect(scope, url).unsafe(`${SCHEMA}; ${ROWS}`);
  const env = { DATABASE_URL: url, LASTGOOD_REDIS_URL: redis.url, PORT: "0" };
  const [a, b] = await Promise.all(
    ["deno", "bun"].map(async (runtime) =>
      (await start(scope, [...RUN[runtime], "examples/shop/server.ts"], { cwd: root, env }).printed(
        /http:\S+/,
      ))[0]
    ),
  );
  const get = async (url, cookie = "") => await (await fetch(url, { headers: { cookie } })).json();
  const all = [];
  for (let next = "/products"; next;) {
    const page = await get(a + next, "version=nonsense");
    all.push(...page.items);
    next = page.next;
  }
  assert.equal(new Set(all.map(({ sku }) => sku)).size, 50);
  assert.deepEqual(all, all.toSorted((x, y) => x.cents - y.cents));

  for (let cents = -1; cents > -9; cents--) {
    const item = { sku: "p9", name: `edit ${cents}`, cents };
    const { headers } = await fetch(`${a}/products/p9`, {
      method: "PUT",
      body: JSON.stringify(item),
    });
    assert.deepEqual(
      (await get(`${b}/products`, headers.get("set-cookie").split(";")[0])).items[0],
      item,
    );
  }
}, NEEDS);
