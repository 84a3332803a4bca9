// A publisher puts back a table that was wiped, and leaves one that was removed. Each test strikes
// after every call that the publisher makes, with one service and one namespace for each call.
import assert from "node:assert/strict";
import { LastgoodError } from "../../../lib/base/errors.ts";
import { internalsOf } from "../../../lib/service/internals.ts";
import { changes } from "../../../mod.ts";
import { startRedis } from "../../support/redis.js";
import { open } from "../../support/services.js";
import { PRODUCTS, products, sorted } from "../../support/tables.js";
import { gate, test, until } from "../../support/test.js";

const AT_ONCE = 12;
const LOSE_REPLY = Symbol();
const EACH_KEY = `for _, key in ipairs(redis.call("KEYS", "*:" .. ARGV[1] .. ":*")) do`;
const WIPE = `${EACH_KEY} if not key:find("^dump") then redis.call("DEL", key) end end`;
const DUMP =
  `${EACH_KEY} if not key:find("lease") then redis.call("COPY", key, "dump" .. key) end end`;
const RESTORE = `${WIPE} ${EACH_KEY} redis.call("RENAME", key, key:sub(5)) end`;

/** Runs `scenario` for the first call, the second and so on, until one ends before its call is made. */
async function atEveryCall(scope, scenario) {
  const redis = await startRedis(scope);

  async function run(nth) {
    const namespace = `call${nth}`;
    const { bg, service, close } = open(scope, { redis: redis.url, namespace });
    const { datasets } = internalsOf(service).backend;
    const script = (text) => () => redis.call("EVAL", text, 0, namespace);
    let [calls, strike, striking] = [0];
    for (const name of Object.getOwnPropertyNames(Object.getPrototypeOf(datasets))) {
      if (name === "constructor" || name === "watch") continue;
      const call = datasets[name].bind(datasets);
      datasets[name] = async (...args) => {
        const result = await call(...args);
        const isStruck = strike && ++calls === nth;
        if (isStruck) striking = strike();
        // Later replies wait too, since a connection keeps their order.
        if (await striking === LOSE_REPLY && isStruck) {
          throw new LastgoodError("UNAVAILABLE", "cut");
        }
        return result;
      };
    }
    await scenario({
      bg,
      other: () => open(scope, { redis: redis.url, namespace }).bg,
      wipe: script(WIPE),
      dump: script(DUMP),
      restore: script(RESTORE),
      add: (id) => bg.publish(PRODUCTS, changes({ put: [{ id }] })),
      ids: async () => sorted((await bg.get(PRODUCTS)).keys()),
      async during(work, action) {
        strike = action;
        await work().finally(() => strike = undefined);
        await striking;
      },
    });
    await close();
    return calls >= nth;
  }

  let hasStruck;
  for (let from = 1; hasStruck?.at(-1) ?? true; from += AT_ONCE) {
    hasStruck = await Promise.all(Array.from({ length: AT_ONCE }, (_, i) => run(from + i)));
    assert.ok(from > 1 || hasStruck[1]);
  }
}

test("a wipe during a publisher's first publish is not taken for a removal", (scope) =>
  atEveryCall(scope, async ({ bg, during, wipe, add, ids }) => {
    await during(() => bg.publish(PRODUCTS, [{ id: 0 }]), wipe);
    await add(1);
    assert.deepEqual(await ids(), [0, 1]);
  }));

test("a publisher that lost a reply during its first publish still puts the table back", (scope) =>
  atEveryCall(scope, async ({ bg, during, wipe, add, ids }) => {
    await during(() => bg.publish(PRODUCTS, [{ id: 0 }]), () => LOSE_REPLY);
    await wipe();
    await add(1);
    assert.deepEqual(await ids(), [0, 1]);
  }));

test("a second wipe, while a publisher is putting a table back, is not taken for a removal", (scope) =>
  atEveryCall(scope, async ({ bg, during, wipe, add, ids }) => {
    await bg.publish(PRODUCTS, [{ id: 0 }]);
    await wipe();
    await during(() => add(1), wipe);
    await add(2);
    assert.deepEqual(await ids(), [0, 1, 2]);
  }));

test("a dump that was saved while a publisher put a table back is not taken for a removal", (scope) =>
  atEveryCall(scope, async ({ bg, during, wipe, dump, restore, add, ids }) => {
    await bg.publish(PRODUCTS, [{ id: 0 }]);
    await wipe();
    await during(() => add(1), dump);
    await restore();
    await add(2);
    assert.deepEqual(await ids(), [0, 1, 2]);
  }));

test("a publisher goes on after a dump that has its first claim, but not yet its value", (scope) =>
  atEveryCall(scope, async ({ bg, during, dump, restore }) => {
    await during(() => bg.publish("plain", 1), dump);
    await restore();
    await bg.publish("plain", 2, { timeout: "10s" });
    assert.equal(await bg.get("plain"), 2);
  }));

test("a table that is removed just after it was put back stays removed", (scope) =>
  atEveryCall(scope, async ({ bg, other, during, wipe, add }) => {
    await bg.publish(PRODUCTS, [{ id: 0 }]);
    await wipe();
    const operator = other();
    let isRemoved = false;
    const remove = async () =>
      isRemoved ||= await operator.remove(PRODUCTS).then(() => true, ({ code }) => {
        assert.equal(code, "NOT_FOUND");
        return false;
      });
    await during(
      () => add(1).catch(({ code }) => assert.equal(code, "NOT_FOUND")),
      remove,
    );
    assert.ok(await remove());
    await assert.rejects(add(2), { code: "NOT_FOUND" });
  }));

test("a publisher puts back a table whose record is garbled", async (scope) => {
  const redis = await startRedis(scope);
  const { bg } = open(scope, { redis: redis.url });
  await bg.publish(PRODUCTS, [{ id: 0 }]);
  const [key] = await redis.call("KEYS", "*dataset:{products}");
  await redis.call("HSET", key, "record", "{");
  await bg.publish(PRODUCTS, changes({ put: [{ id: 1 }] }));
  assert.deepEqual(sorted((await bg.get(PRODUCTS)).keys()), [0, 1]);
});

test("a publisher puts back a table whose key has been given another type", async (scope) => {
  const redis = await startRedis(scope);
  const { bg } = open(scope, { redis: redis.url });
  await bg.publish(PRODUCTS, [{ id: 0 }]);
  await redis.call("SET", ...await redis.call("KEYS", "*dataset:{products}"), "text");
  await bg.publish(PRODUCTS, changes({ put: [{ id: 1 }] }));
  assert.deepEqual(sorted((await bg.get(PRODUCTS)).keys()), [0, 1]);
});

/** Holds one kind of call back until `release` is called. */
function hold(service, name, owner = internalsOf(service).backend.datasets) {
  const [call, released] = [owner[name].bind(owner), gate()];
  const held = { isReached: false, release: released.resolve };
  owner[name] = async (...args) => {
    held.isReached = true;
    await released.promise;
    return await call(...args);
  };
  return held;
}

test("a second publisher leaves a table that was removed before it had noticed a wipe", async (scope) => {
  const redis = await startRedis(scope);
  const [first, second] = [0, 1].map(() => open(scope, { redis: redis.url }));
  await first.bg.publish(PRODUCTS, [{ id: 0 }]);
  await second.bg.publish(PRODUCTS, changes({ put: [{ id: 1 }] }));
  await until(async () => {
    const [channel] = await redis.call("PUBSUB", "CHANNELS", "*products*");
    return channel && (await redis.call("PUBSUB", "NUMSUB", channel))[1] === 2;
  });
  const reading = hold(second.service, "readMarked");
  await redis.call("FLUSHALL");
  await first.bg.publish(PRODUCTS, changes({ put: [{ id: 2 }] }));
  await first.bg.remove(PRODUCTS);
  reading.release();
  await assert.rejects(second.bg.publish(PRODUCTS, changes({ put: [{ id: 3 }] })), {
    code: "NOT_FOUND",
  });
});

test("a repair does not undo a removal that comes just after it has looked", async (scope) => {
  const redis = await startRedis(scope);
  const { bg, service } = open(scope, { redis: redis.url });
  await bg.publish(PRODUCTS, [{ id: 0 }]);
  const reading = hold(service, "read");
  // The reconnect starts a repair.
  await redis.call("CLIENT", "KILL", "TYPE", "normal");
  await until(() => reading.isReached);
  // Release 0.2.0 removes a table like this, with no announcement.
  await redis.call("DEL", ...await redis.call("KEYS", "*dataset:{products}"));
  reading.release();
  await until(async () => (await redis.call("KEYS", "*publishers*")).length === 0);
  assert.deepEqual(await redis.call("KEYS", "*dataset:*"), []);
});

test("a repair does not undo the removal of a plain dataset, which has no mark", async (scope) => {
  const redis = await startRedis(scope);
  const { bg, service } = open(scope, { redis: redis.url });
  await bg.publish("plain", 1);
  const reading = hold(service, "read");
  await redis.call("CLIENT", "KILL", "TYPE", "normal");
  await until(() => reading.isReached);
  await open(scope, { redis: redis.url }).bg.remove("plain");
  reading.release();
  await assert.rejects(bg.publish("plain", (n) => n + 1), { code: "NOT_FOUND" });
  assert.deepEqual(await redis.call("KEYS", "*dataset:*"), []);
});

test("a table that is removed while its rows are being put back leaves none behind", async (scope) => {
  const redis = await startRedis(scope);
  const { bg, service } = open(scope, { redis: redis.url });
  await bg.publish(PRODUCTS, [{ id: 0 }]);
  const uploading = hold(service, "put", internalsOf(service).backend.datasets.parts);
  const repairs = [];
  service.subscribe(({ type }) => type === "writer:repair" && repairs.push(type));
  await redis.call("FLUSHALL");
  await until(() => uploading.isReached);
  await open(scope, { redis: redis.url }).bg.remove(PRODUCTS);
  uploading.release();
  // One for the record, and one for the rows.
  await until(() => repairs.length >= 2);
  await until(async () => (await redis.call("KEYS", "*segment*")).length === 0);
});

test("a publisher forgets a table that was removed with no announcement", async (scope) => {
  const redis = await startRedis(scope);
  const { bg } = open(scope, { redis: redis.url });
  await bg.publish(PRODUCTS, [{ id: 0 }]);
  await until(async () => (await redis.call("PUBSUB", "CHANNELS", "*products*")).length > 0);
  await bg.publish(PRODUCTS, [{ id: 1 }]);
  await redis.call("DEL", ...await redis.call("KEYS", "*dataset:{products}"));
  await until(async () => (await redis.call("KEYS", "*publishers*")).length === 0);
  await redis.call("FLUSHALL");
  await assert.rejects(bg.publish(PRODUCTS, changes({ put: [{ id: 2 }] })), { code: "NOT_FOUND" });
});

for (
  const [kind, dataset, value] of [["plain dataset", "plain", 1], ["table", PRODUCTS, [{ id: 0 }]]]
) {
  test(`a publisher goes on after its ${kind} was removed, and claimed by a publish that failed`, async (scope) => {
    const redis = await startRedis(scope);
    const [{ bg, service }, other] = [0, 1].map(() => open(scope, { redis: redis.url }));
    await bg.publish(dataset, value);
    const claiming = hold(service, "commit");
    const publishing = bg.publish(dataset, value, { timeout: "10s" });
    await until(() => claiming.isReached);
    await redis.call("DEL", ...await redis.call("KEYS", "*:dataset:*"));
    await redis.call("DEL", ...await redis.call("KEYS", "*:lease:*"));
    await assert.rejects(other.bg.publish(dataset, value, { validate: () => false }), {
      code: "REJECTED",
    });
    claiming.release();
    assert.equal((await publishing).version, (await other.bg.status())[0].version);
  });
}

test("a publisher goes on after a table was removed during its download", async (scope) => {
  const redis = await startRedis(scope);
  const [{ bg, service }, other] = [0, 1].map(() => open(scope, { redis: redis.url }));
  await bg.publish(PRODUCTS, [{ id: 0 }]);
  const { parts } = internalsOf(service).backend.datasets;
  const [get, removed, downloaded] = [parts.get.bind(parts), gate(), gate()];
  parts.get = async (...args) => {
    const part = await get(...args);
    downloaded.resolve();
    return removed.promise.then(() => part);
  };
  await until(async () => (await redis.call("PUBSUB", "CHANNELS", "*products*")).length > 0);
  await other.bg.publish(PRODUCTS, products(3000));
  await other.close();
  await downloaded.promise;
  await open(scope, { redis: redis.url }).bg.remove(PRODUCTS);
  await until(async () => (await redis.call("KEYS", "*publishers*")).length === 0);
  removed.resolve();
  await bg.publish(PRODUCTS, [{ id: 1 }], { timeout: "10s" });
  assert.deepEqual(sorted((await bg.get(PRODUCTS)).keys()), [1]);
});
