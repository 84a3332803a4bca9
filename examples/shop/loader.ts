// Reads what has changed in PostgreSQL since the last load. It needs no clock and no special role.
import { changes, type SourceContext, type TableRows } from "lastgood";
import type { Sql, TransactionSql } from "postgres";
import type { Price, Product } from "./dataset.ts";

interface Checkpoint {
  /** Which transactions the last load could see. */
  snapshot: string;
  /** It changes with what no trigger sees. */
  shape: string;
}

type Rows = { products: TableRows<Product>; prices: TableRows<Price> };

/** A checkpoint holds 4 KB, and a snapshot lists every open transaction. */
const MAX_SNAPSHOT_LENGTH = 3000;

export function loadShop(sql: Sql): (context: SourceContext<unknown, Checkpoint>) => Promise<Rows> {
  return ({ checkpoint, setCheckpoint }) =>
    // One snapshot for all queries, so that a transaction is seen whole or not at all.
    sql.begin("isolation level repeatable read read only", async (tx) => {
      // Before the snapshot is taken, since an earlier one would see a table empty after a TRUNCATE.
      await tx`lock table products, prices in access share mode`;
      const { snapshot, shape } = await currentState(tx);
      const [oldest] = snapshot.split(":");
      setCheckpoint({
        snapshot: snapshot.length > MAX_SNAPSHOT_LENGTH ? `${oldest}:${oldest}:` : snapshot,
        shape,
      });
      const since = checkpoint?.shape === shape ? checkpoint.snapshot : undefined;
      return {
        products: await rowsOf<Product>(tx, "products", since),
        prices: await rowsOf<Price>(tx, "prices", since),
      };
    });
}

/** A restore, a restart, a TRUNCATE, a new column or a dropped partition each give another shape. */
async function currentState(tx: TransactionSql): Promise<Checkpoint> {
  const [state] = await tx<Checkpoint[]>`
    with tables as (
      select unnest(array['products', 'prices', 'change_log']::regclass[]) as id
    ), parts as (
      select id from tables union select relid from tables, pg_partition_tree(id)
    )
    select pg_current_snapshot()::text as snapshot, md5(concat_ws(' ',
      extract(epoch from pg_postmaster_start_time()),
      (select oid from pg_database where datname = current_database()),
      (select array_agg(relfilenode order by oid) from pg_class where oid in (table parts)),
      (select array_agg((attname, atttypid) order by attrelid, attnum) from pg_attribute where attrelid in (table tables))
    )) as shape`;
  return state;
}

/** Rows come as JSON, which no session setting changes, and with their key as the log writes it. */
async function rowsOf<Row extends { sku: string }>(
  tx: TransactionSql,
  table: string,
  since: string | undefined,
): Promise<TableRows<Row>> {
  const select =
    tx`select to_jsonb(t) || jsonb_build_object('sku', to_jsonb(t) ->> 'sku') as row from ${
      tx(table)
    } t`;
  if (since === undefined) return (await tx<{ row: Row }[]>`${select}`).map(({ row }) => row);

  // Transactions that had not begun at the last load, or had not ended. An idle one costs nothing.
  const touched = () =>
    tx`
    select distinct key from change_log where table_name = ${table} and (
      tx >= pg_snapshot_xmax(${since}::text::pg_snapshot) or
      tx = any(array(select pg_snapshot_xip(${since}::text::pg_snapshot)))
    )`;
  const keys = await tx<{ key: string }[]>`${touched()}`;
  const found = await tx<{ row: Row }[]>`${select} where sku in (
    select (jsonb_populate_record(null::${
    tx(table)
  }, jsonb_build_object('sku', key))).sku from (${touched()}) as touched
  )`;
  const put = found.map(({ row }) => row);
  const present = new Set(put.map(({ sku }) => sku));
  return changes({ put, remove: keys.map(({ key }) => key).filter((key) => !present.has(key)) });
}
