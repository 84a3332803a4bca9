// MGET is the command behind every cache hit. ioredis copies its keys twice, and calls
// Buffer.byteLength for each. We take a key's length for its size, check that with one call for the
// whole command, and leave a command that is not ASCII to ioredis.
import { Buffer } from "node:buffer";
import type * as IoRedis from "ioredis";
import type { Client } from "./client.ts";

let prepared:
  | { Redis: typeof IoRedis.Redis; Mget: new (keys: string[]) => IoRedis.Command }
  | undefined;

/** From here on, `mget` writes the command itself for clients of this copy of ioredis. */
export function prepareMget({ Command, Redis }: typeof IoRedis): void {
  prepared ??= {
    Redis,
    Mget: class extends Command {
      constructor(keys: string[]) {
        super("mget");
        this.args = keys;
      }

      override toWritable(socket: object): string | Buffer {
        const keys = this.args as string[];
        let text = `*${keys.length + 1}\r\n$4\r\nmget\r\n`;
        for (const key of keys) text += `$${key.length}\r\n${key}\r\n`;
        return Buffer.byteLength(text) === text.length ? text : super.toWritable(socket);
      }
    },
  };
}

export function mget(client: Client, keys: string[]): Promise<(Buffer | null)[]> {
  return prepared && client instanceof prepared.Redis
    ? client.sendCommand(new prepared.Mget(keys)) as Promise<(Buffer | null)[]>
    : client.mgetBuffer(keys);
}
