import assert from "node:assert/strict";
import { Redis } from "ioredis";
import { Link } from "../../lib/backend/redis/connection/link.ts";
import { startRedis } from "../support/redis.js";
import { gate, test } from "../support/test.js";

test("an urgent call that gave up while the link was opening is never sent", async (scope) => {
  const redis = await startRedis(scope);
  const mayConnect = gate();
  const link = new Link({
    open() {
      const client = new Redis(redis.url, { lazyConnect: true });
      const connect = client.connect.bind(client);
      client.connect = () => mayConnect.promise.then(connect);
      return Promise.resolve(client);
    },
    urgentMs: 50,
    maxSilenceMs: 30_000,
    passwords: [],
  });
  scope.defer(() => link.close());
  const urgent = link.callUrgently((client) => client.incr("urgent"));
  const patient = link.call((client) => client.incr("patient"));
  await assert.rejects(urgent, { code: "UNAVAILABLE" });
  mayConnect.resolve();
  assert.equal(await patient, 1);
  assert.equal(await link.callUrgently((client) => client.get("urgent")), null);
});
