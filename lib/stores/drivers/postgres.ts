import { createHash } from "node:crypto";
import { asBuffer } from "../../base/buffer.ts";
import { hasMethods } from "../../base/check.ts";
import { LastgoodError } from "../../base/errors.ts";
import { encodeName } from "../../base/name.ts";
import { importOptional } from "../../base/optional_import.ts";
import { abortable, ignore } from "../../base/wait.ts";
import { Lazy, storeOf } from "./driver.ts";
import { Purger } from "./purger.ts";
import { namesOf, type SqlStoreOptions } from "./sql.ts";
import type { ClosableStore } from "../store.ts";

/** What lastgood uses of a `Pool` from the package pg. */
export interface PostgresPool {
  /** Runs one statement, with `values` for `$1`, `$2` and so on. */
  query(sql: string, values?: unknown[]): Promise<{ rows: unknown[] }>;
}

interface OwnPool extends PostgresPool {
  on(event: "error", listener: () => void): void;
  end(): Promise<void>;
}

/** pg reads a value as hex in one string, and a string past 512 MiB ends the process. */
const MAX_VALUE_BYTES = 256 * 1024 * 1024 - 16;

function tooLarge(action: string): LastgoodError {
  return new LastgoodError(
    "TOO_LARGE",
    `Cannot ${action} a value of 256 MiB or more in PostgreSQL`,
  );
}

/** A store in a PostgreSQL table. Given a URL, it needs the package pg. A pool that you pass stays open. */
export function postgresStore(
  source: string | URL | PostgresPool,
  options: SqlStoreOptions = {},
): ClosableStore {
  const { table, index } = namesOf("postgresStore()", options);
  const ddl = `CREATE TABLE IF NOT EXISTS ${table} (id bytea PRIMARY KEY, key text NOT NULL, ` +
    "value bytea NOT NULL, expires_at timestamptz); " +
    `CREATE INDEX IF NOT EXISTS ${index} ON ${table} (expires_at)`;
  const given = hasMethods(source, "query") ? source as PostgresPool : undefined;
  const url = given ? "" : String(source).trim();
  if (
    !given && !(/^postgres(ql)?:\/\/./i.test(url) && URL.canParse(url.replace("@/", "@socket/")))
  ) {
    throw new TypeError(
      "Cannot use what was given to postgresStore(): expected a postgres:// URL or a pool",
    );
  }

  const own = new Lazy(async () => {
    const pg = await importOptional<{ default: { Pool: new (options: object) => OwnPool } }>(
      "pg",
      "postgresStore",
    );
    const pool = new pg.default.Pool({
      connectionString: url,
      allowExitOnIdle: true,
      connectionTimeoutMillis: 5000,
      query_timeout: 60_000,
    });
    // An idle connection that breaks is replaced, but its error would end the process.
    pool.on("error", ignore);
    return pool;
  });

  async function query<Row>(sql: string, values: unknown[], signal?: AbortSignal): Promise<Row[]> {
    const pool = given ?? await own.get();
    const result = pool.query(sql, values).catch(async (error) => {
      if (error.code !== "42P01") throw error; // No such table.
      // The lock is for processes that start together: IF NOT EXISTS alone is a race.
      await pool.query(`SELECT pg_advisory_xact_lock(hashtext('lastgood')); ${ddl}`).catch(
        (error) => {
          if (error.code !== "42501") throw error; // Not allowed.
          throw new LastgoodError(
            "UNAVAILABLE",
            `Cannot use PostgreSQL: the table is missing, and this role may not create it. Run: ${ddl}`,
          );
        },
      );
      return await pool.query(sql, values);
    });
    return (await abortable(signal, result)).rows as Row[];
  }

  const purge = (signal?: AbortSignal): Promise<unknown> =>
    query(`DELETE FROM ${table} WHERE expires_at <= now()`, [], signal);
  const purger = new Purger(purge);
  /** An index cannot hold a long key. */
  const idOf = (key: string): Uint8Array => createHash("sha256").update(encodeName(key)).digest();

  const write =
    (condition: string) =>
    async (key: string, value: Uint8Array, ttlMs: number, signal?: AbortSignal) => {
      if (value.length > MAX_VALUE_BYTES) throw tooLarge("store");
      const written = await query(
        `INSERT INTO ${table} AS old (id, key, value, expires_at)
        VALUES ($1, $2, $3, now() + $4 * interval '1 ms') ON CONFLICT (id)
        DO UPDATE SET value = excluded.value, expires_at = excluded.expires_at WHERE ${condition} RETURNING 1`,
        [idOf(key), encodeName(key), asBuffer(value), ttlMs === Infinity ? null : ttlMs],
        signal,
      );
      purger.wrote(ttlMs);
      return written.length > 0;
    };

  return storeOf("PostgreSQL", {
    async get(key, signal) {
      const sql = `SELECT CASE WHEN length(value) <= ${MAX_VALUE_BYTES} THEN value END AS value,
        extract(epoch FROM expires_at - now()) * 1000 AS ttl FROM ${table} WHERE id = $1`;
      const [row] = await query<{ value: Uint8Array | null; ttl: string | null }>(
        sql,
        [idOf(key)],
        signal,
      );
      if (row?.value === null) throw tooLarge("read");
      return row && { value: row.value, ttlMs: Math.floor(Number(row.ttl ?? Infinity)) };
    },
    set: write("true"),
    setIfAbsent: write("old.expires_at <= now()"),
    delete: (key, signal) => query(`DELETE FROM ${table} WHERE id = $1`, [idOf(key)], signal),
    clear: (prefix, signal) =>
      query(`DELETE FROM ${table} WHERE starts_with(key, $1)`, [encodeName(prefix)], signal),
    size: async (signal) =>
      Number(
        (await query<{ n: string | null }>(
          `SELECT sum(length(value)) AS n FROM ${table}`,
          [],
          signal,
        ))[0].n,
      ),
    purge,
    async close() {
      purger.close();
      await (await own.ifOpen())?.end();
    },
  });
}
