import type { Buffer } from "node:buffer";
import { messageOf } from "../../../base/errors.ts";
import type { Client } from "./client.ts";
import { mget } from "./mget.ts";

/** Whether one command may name keys of several slots. A sharded database can look like one server. */
export class Sharding {
  #isSharded: boolean;

  constructor(isCluster: boolean) {
    this.#isSharded = isCluster;
  }

  /** A command that is refused for its slots has done nothing, so `apart` can start afresh. */
  either<T>(together: () => Promise<T>, apart: () => Promise<T>): Promise<T> {
    if (this.#isSharded) return apart();
    return together().catch((error) => {
      if (!/CROSSSLOT|same slot/.test(messageOf(error))) throw error;
      this.#isSharded = true;
      return apart();
    });
  }

  getMany(redis: Client, keys: string[]): Promise<(Buffer | null)[]> {
    return this.either(
      () => mget(redis, keys),
      () => Promise.all(keys.map(async (key) => (await redis.mgetBuffer(key))[0])),
    );
  }
}
