// Each place that lastgood stores in, with a way to copy its contents out and in that uses none of our code.
import { Buffer } from "node:buffer";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { AwsClient } from "aws4fetch";
import { Redis } from "ioredis";
import Keyv from "keyv";
import pg from "pg";
import {
  fileStore,
  keyvStore,
  postgresStore,
  redisStore,
  s3Store,
  sqliteStore,
} from "../../lib/stores/mod.ts";
import { startRedis } from "../support/redis.js";
import { startPostgres, startS3 } from "../support/servers.js";

const toText = (bytes) => Buffer.from(bytes).toString("base64");
const toBytes = (text) => Buffer.from(text, "base64");
const collect = async (names, read) =>
  Object.fromEntries(await Promise.all(names.sort().map(async (name) => [name, await read(name)])));

async function inRedis(scope) {
  const { url } = await startRedis(scope);
  const client = new Redis(url);
  scope.defer(() => client.disconnect());
  return {
    url,
    dump: async () =>
      collect(
        await client.keys("*"),
        async (key) => [await client.pttl(key), toText(await client.dumpBuffer(key))],
      ),
    load: (key, [ttlMs, text]) => client.restore(key, Math.max(0, ttlMs), toBytes(text)),
  };
}

function inDirectory(scope, open) {
  const directory = scope.directory();
  return {
    open: () => open(directory),
    dump: () =>
      collect(readdirSync(directory), (name) => toText(readFileSync(join(directory, name)))),
    load: (name, text) => writeFileSync(join(directory, name), toBytes(text)),
  };
}

export const MEDIA = {
  redis: inRedis,

  async redis_store(scope) {
    const { url, ...copying } = await inRedis(scope);
    return { open: () => redisStore(url), ...copying };
  },

  files: (scope) => inDirectory(scope, fileStore),

  sqlite: (scope) => inDirectory(scope, (directory) => sqliteStore(join(directory, "store.db"))),

  keyv() {
    const map = new Map();
    return {
      open: () => keyvStore(new Keyv({ store: map })),
      dump: () => Object.fromEntries(map),
      load: (key, text) => map.set(key, text),
    };
  },

  async postgres(scope) {
    const { url } = await startPostgres(scope);
    const client = new pg.Client(url);
    await client.connect();
    scope.defer(() => client.end());
    return {
      open: () => postgresStore(url),
      async dump() {
        const { rows } = await client.query("SELECT key, to_json(lastgood) AS row FROM lastgood");
        return Object.fromEntries(rows.map(({ key, row }) => [key, row]));
      },
      async load(_, row) {
        await client.query(`CREATE TABLE IF NOT EXISTS lastgood (
          id bytea PRIMARY KEY, key text NOT NULL, value bytea NOT NULL, expires_at timestamptz)`);
        await client.query(
          "INSERT INTO lastgood SELECT * FROM json_populate_record(null::lastgood, $1)",
          [row],
        );
      },
    };
  },

  async s3(scope) {
    const options = await startS3(scope);
    const client = new AwsClient({ ...options, service: "s3", region: "us-east-1" });
    const ask = (name, init) =>
      client.fetch(`${options.endpoint}/${options.bucket}${name && `/${name}`}`, init);
    return {
      open: () => s3Store(options),
      async dump() {
        const names = (await (await ask("")).text()).match(/(?<=<Key>)[^<]+/g);
        return await collect(names, async (name) => toText(await (await ask(name)).arrayBuffer()));
      },
      load: async (name, text) => (await ask(name, { method: "PUT", body: toBytes(text) })).text(),
    };
  },
};
