// MGET is the command behind every cache hit. ioredis copies its keys twice and measures each in a
// native call. Our keys are ASCII, so their lengths are known, and one call confirms that for all.
import { Buffer } from "node:buffer";
import type * as IoRedis from "ioredis";
import type { Client } from "./client.ts";

let own: { Redis: typeof IoRedis.Redis; Mget: new (keys: string[]) => IoRedis.Command } | undefined;

/** From here on, `mget` takes the short way on clients of this copy of ioredis. */
export function prepareMget({ Command, Redis }: typeof IoRedis): void {
  own ??= {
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
  return own && client instanceof own.Redis
    ? client.sendCommand(new own.Mget(keys)) as Promise<(Buffer | null)[]>
    : client.mgetBuffer(keys);
}
