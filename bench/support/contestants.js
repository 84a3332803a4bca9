// Each contestant as a function that caches `load`, set up for speed as its own docs advise.
import { crc32 } from "node:zlib";
import { cachified } from "@epic-web/cachified";
import KeyvRedis from "@keyv/redis";
import { createCache as createDedupe } from "async-cache-dedupe";
import { BentoCache, bentostore } from "bentocache";
import { memoryDriver } from "bentocache/drivers/memory";
import { redisBusDriver, redisDriver } from "bentocache/drivers/redis";
import { createCache as createManager } from "cache-manager";
import { createKeyv } from "cacheable";
import { Redis } from "ioredis";
import { Keyv } from "keyv";
import { LRUCache } from "lru-cache";
import { createService } from "../../dist/mod.js";
import { redis } from "./measure.js";

const ttl = 3_600_000;
let names = 0;

/** Those that take only text for a key get JSON for an object, with no sorting of its fields. */
const text = (arg) => typeof arg === "object" ? JSON.stringify(arg) : String(arg);

const bento = (main) => new BentoCache({ default: "main", stores: { main }, ttl });

/** With `serialize: false`, bentocache 1.6 throws at the first message on its bus. */
export function bentoWithBus() {
  const connection = { host: "127.0.0.1", port: Number(new URL(redis).port) };
  return bento(
    bentostore().useL1Layer(memoryDriver()).useL2Layer(redisDriver({ connection }))
      .useBus(redisBusDriver({ connection })),
  );
}

function ours(load, memory) {
  return createService({ redis }).cache(load, { name: `bench${++names}`, ttl, memory });
}

function viaBento(store, load) {
  const cache = bento(store);
  return (arg) => cache.getOrSet({ key: text(arg), factory: () => load(arg) });
}

function viaManager(store, load) {
  const cache = createManager({ stores: [store], ttl });
  return (arg) => cache.wrap(text(arg), () => load(arg));
}

function viaCachified(cache, load) {
  return (arg) => cachified({ key: text(arg), cache, ttl, getFreshValue: () => load(arg) });
}

function viaDedupe(storage, load) {
  const cache = createDedupe({ ttl: ttl / 1000, storage }).define("find", load);
  return (arg) => cache.find(arg);
}

function viaLru(options) {
  const cache = new LRUCache({ ttl, ...options });
  return (arg) => cache.fetch(arg);
}

export const IN_MEMORY = {
  lastgood: (load, max) => ours(load, { max }),
  // By default it reads the clock at most once a millisecond, so its expiry is not exact.
  "lru-cache": (load, max) => viaLru({ max, fetchMethod: load }),
  "lru-cache, exact": (load, max) => viaLru({ max, fetchMethod: load, ttlResolution: 0 }),
  bentocache: (load, max) =>
    viaBento(bentostore().useL1Layer(memoryDriver({ maxItems: max, serialize: false })), load),
  "cache-manager": (load, max) => viaManager(createKeyv({ lruSize: max, useClone: false }), load),
  cachified: (load, max) => viaCachified(new LRUCache({ max }), load),
  "async-cache-dedupe": (load, max) => viaDedupe({ type: "memory", options: { size: max } }, load),
};

const client = (enableAutoPipelining) => new Redis(redis, { enableAutoPipelining });

/** Pipelining helps with many calls at once, and costs a little with one. */
export const IN_REDIS = {
  lastgood: (load) => ours(load, false),
  bentocache: (load, pipelined) =>
    viaBento(bentostore().useL2Layer(redisDriver({ connection: client(pipelined) })), load),
  "cache-manager": (load) => viaManager(new Keyv({ store: new KeyvRedis(redis) }), load),
  cachified(load, pipelined) {
    const connection = client(pipelined);
    return viaCachified({
      get: async (key) => JSON.parse(await connection.get(`cachified:${key}`)),
      set: (key, entry) => connection.set(`cachified:${key}`, JSON.stringify(entry), "PX", ttl),
      delete: (key) => connection.del(`cachified:${key}`),
    }, load);
  },
  "async-cache-dedupe": (load, pipelined) =>
    viaDedupe({ type: "redis", options: { client: client(pipelined) } }, load),
};

/** No cache: the four keys that a hit of ours reads, a checksum and a parse. It compares nothing. */
export function bareMget(load) {
  const connection = client(false);
  return async (arg) => {
    const marks = ["bare:mark:all", "bare:mark:name", `bare:mark:name:${arg}`];
    const [bytes] = await connection.mgetBuffer([`bare:${arg}`, ...marks]);
    if (!bytes) {
      const tokens = marks.flatMap((mark) => [mark, "0123456789abcde"]);
      return await connection.mset(`bare:${arg}`, JSON.stringify(await load(arg)), ...tokens);
    }
    crc32(bytes);
    return JSON.parse(bytes.toString());
  };
}
