import assert from "node:assert/strict";
import { Redis } from "ioredis";
import { Link } from "../../lib/backend/redis/connection/link.ts";
import { startRedis } from "../support/redis.js";
import { gate, test } from "../support/test.js";

function openLink(scope, { url }, mayConnect = Promise.resolve()) {
  const link = new Link({
    open() {
      const client = new Redis(url, { lazyConnect: true });
      const connect = client.connect.bind(client);
      client.connect = () => mayConnect.then(connect);
      return Promise.resolve(client);
    },
    urgentMs: 50,
    maxSilenceMs: 30_000,
    passwords: [],
  });
  scope.defer(() => link.close());
  return link;
}

async function assertOnlyPatientIsSent(link, uploadBytes, resume) {
  const urgent = link.callUrgently((client) => client.incr("urgent"), uploadBytes);
  const patient = link.call((client) => client.incr("patient"), uploadBytes);
  await assert.rejects(urgent, { code: "UNAVAILABLE" });
  resume();
  assert.equal(await patient, 1);
  assert.equal(await link.call((client) => client.get("urgent")), null);
}

test("an urgent call that gave up while the link was opening is never sent", async (scope) => {
  const mayConnect = gate();
  const link = openLink(scope, await startRedis(scope), mayConnect.promise);
  await assertOnlyPatientIsSent(link, 0, mayConnect.resolve);
});

test("a large value whose call gave up during the check of its size is never sent", async (scope) => {
  const redis = await startRedis(scope);
  const link = openLink(scope, redis);
  await link.call((client) => client.ping());
  redis.freeze();
  await assertOnlyPatientIsSent(link, 1_100_000, redis.thaw);
});
