import { createHash } from "node:crypto";
import { asBuffer } from "../../base/buffer.ts";
import { once } from "../../base/wait.ts";
import type { Client } from "./connection/client.ts";

export type Argument = string | number | Uint8Array;

/** Text in the reply arrives as bytes. */
export type Script<Reply> = (
  client: Client,
  keys: readonly string[],
  args: readonly Argument[],
) => Promise<Reply>;

/** Defines `now`, Redis's time in milliseconds, for the rest of a script. */
export const NOW = `
local time = redis.pcall("TIME")
if time.err then return redis.error_reply("ERR lastgood needs the TIME command: " .. time.err) end
local now = time[1] * 1000 + math.floor(time[2] / 1000)`;

/** Runs Lua by its hash, and sends the source when the server has lost it. */
export function script<Reply>(source: string): Script<Reply> {
  const hash = once(() => createHash("sha1").update(source).digest("hex"));
  return async (client, keys, args) => {
    const rest = [
      keys.length,
      ...keys,
      ...args.map((a) => typeof a === "object" ? asBuffer(a) : a),
    ];
    try {
      return await client.callBuffer("evalsha", [hash(), ...rest]) as Reply;
    } catch (error) {
      if (!(error as Error).message.startsWith("NOSCRIPT")) throw error;
      return await client.callBuffer("eval", [source, ...rest]) as Reply;
    }
  };
}

/** The arguments that give a SET this time to live. */
export function expiry(ttlMs = Infinity): (string | number)[] {
  return ttlMs === Infinity ? [] : ["PX", Math.max(1, Math.ceil(ttlMs))];
}
