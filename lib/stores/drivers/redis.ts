import { primariesOf } from "../../backend/redis/connection/client.ts";
import { Connections } from "../../backend/redis/connection/connections.ts";
import { expiry } from "../../backend/redis/script.ts";
import type { Client } from "../../backend/redis/connection/client.ts";
import { parseTarget, type RedisSource } from "../../backend/redis/connection/target.ts";
import { asBuffer } from "../../base/buffer.ts";
import { systemClock } from "../../base/clock.ts";
import { encodeName } from "../../base/name.ts";
import { abortable, ignore, once } from "../../base/wait.ts";
import { storeOf } from "./driver.ts";
import type { ClosableStore } from "../store.ts";

/** Keeps `clear` away from everything else in the database. An encoded key has no glob characters. */
const PREFIX = "lastgood-store:";

/** A store in a Redis of its own, or in the service's. It takes whatever `redis` takes. */
export function redisStore(redis: RedisSource): ClosableStore {
  const target = parseTarget("the Redis of a store", redis);
  const connections = new Connections(0);
  const link = once(() => connections.open(target, { passive: true }));
  const keyOf = (key: string): string => PREFIX + encodeName(key);

  function call<T>(
    send: (client: Client) => Promise<T>,
    signal?: AbortSignal,
    bytes = 0,
  ): Promise<T> {
    const reply = link().call(send, bytes);
    const letGo = systemClock.after(Infinity, ignore, { keepAlive: true });
    return abortable(signal, reply).finally(letGo);
  }

  const write =
    (...flags: string[]) =>
    async (key: string, value: Uint8Array, ttlMs: number, signal?: AbortSignal) => {
      const args = [keyOf(key), asBuffer(value), ...expiry(ttlMs), ...flags];
      return !!await call((client) => client.call("set", args), signal, value.length);
    };

  return storeOf("Redis", {
    async get(key, signal) {
      const read = (client: Client) =>
        Promise.all([client.getBuffer(keyOf(key)), client.pttl(keyOf(key))]);
      const [value, ttlMs] = await call(read, signal);
      return value ? { value, ttlMs: ttlMs === -1 ? Infinity : ttlMs } : undefined;
    },
    set: write(),
    setIfAbsent: write("NX"),
    delete: (key, signal) => call((client) => client.unlink(keyOf(key)), signal),
    async clear(prefix, signal) {
      const nodes = await call((client) => Promise.resolve(primariesOf(client)));
      for (const node of nodes) {
        let cursor = "0";
        do {
          const [next, keys] = await call(
            () => node.scan(cursor, "MATCH", `${keyOf(prefix)}*`, "COUNT", 1000),
            signal,
          );
          await call((client) => Promise.all(keys.map((key) => client.unlink(key))), signal);
          cursor = next;
        } while (cursor !== "0");
      }
    },
    close: () => connections.close(),
  });
}
