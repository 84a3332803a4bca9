import assert from "node:assert/strict";
import * as ioredis from "ioredis";
import { mget, prepareMget } from "../../lib/backend/redis/connection/mget.ts";
import { startRedis } from "../support/redis.js";
import { test } from "../support/test.js";

test("a key of any text is read as itself", async (scope) => {
  const client = new ioredis.Redis((await startRedis(scope)).url, { commandTimeout: 10_000 });
  scope.defer(() => client.disconnect());
  prepareMget(ioredis);
  const keys = ["plain", "", "\r\n$4\r\nPING\r\n", "é", "😀", "x".repeat(100_000)];
  await client.mset(keys.flatMap((key, i) => [key, i]));
  for (const [i, key] of keys.entries()) {
    const reply = await mget(client, ["missing", key, "plain"]);
    assert.deepEqual(reply.map((bytes) => bytes?.toString()), [undefined, String(i), "0"]);
  }
});
