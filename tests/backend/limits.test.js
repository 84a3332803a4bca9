// Limits and passwords of a server, in the combinations that the docs prescribe.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { Cluster, Redis } from "ioredis";
import { startProxy } from "../support/proxy.js";
import { startRedis } from "../support/redis.js";
import { open, origin } from "../support/services.js";
import { failureOf, test, until } from "../support/test.js";
import { startCluster } from "../support/topologies.js";

const WORKER_ACL = "user default on nopass ~* &* +@all -@dangerous +info";

for (const setting of ["proto-max-bulk-len", "client-query-buffer-limit"]) {
  for (const mayAsk of [true, false]) {
    test(`a value past ${setting} is refused, ${mayAsk ? "with" : "without"} CONFIG`, async (scope) => {
      const redis = await startRedis(scope, {
        config: [`${setting} 2mb`, ...mayAsk ? [] : [WORKER_ACL]],
      });
      const { bg, events } = open(scope, { redis: redis.url });
      await bg.publish("k", 1);
      for (let i = 0; i < 4; i++) {
        const { code, message } = await failureOf(
          bg.publish("k", randomBytes(6e6 - 1000 * i), { timeout: "20s" }),
        );
        assert.deepEqual([code, message.includes(setting)], ["TOO_LARGE", true], message);
      }
      assert.ok(events("redis:down").length <= (mayAsk ? 0 : 1));
      assert.ok((await bg.publish("k", randomBytes(1.2e6))).changed);
    });
  }
}

test("without CONFIG, a large value whose connection is cut by chance is sent again", async (scope) => {
  const proxy = await startProxy(scope, (await startRedis(scope, { config: [WORKER_ACL] })).port);
  const { bg } = open(scope, { redis: proxy.url });
  proxy.onData = () => proxy.bytes.up > 1e6 && (proxy.onData = undefined, proxy.cut());
  assert.ok((await bg.publish("k", randomBytes(3e6))).changed);
  assert.equal(proxy.onData, undefined);
});

test("the pin of a large value does not travel in its announcement", async (scope) => {
  const redis = await startRedis(scope);
  const proxy = await startProxy(scope, redis.port);
  const { bg } = open(scope, { redis: redis.url });
  const { version } = await bg.publish("k", randomBytes(3e6));
  await bg.publish("k", 1);
  const mirror = await open(scope, { redis: proxy.url }).bg.read("k").ready();
  await until(async () => (await redis.call("PUBSUB", "CHANNELS")).length > 0);
  let announced = 0;
  proxy.onData = ({ length }, _, { subscriber }) => announced += subscriber ? length : 0;
  await bg.pin("k", version);
  await until(() => mirror.get().length === 3e6);
  assert.ok(announced < 20_000, `${announced} bytes`);
});

test("on a Cluster, every connection logs in with the current password from credentials", async (scope) => {
  const { shards, replica } = await startCluster(scope);
  const admins = [...shards, replica].map(({ port }) => new Redis({ port, host: "127.0.0.1" }));
  scope.defer(() => admins.forEach((admin) => admin.disconnect()));
  const onAll = (...args) => Promise.all(admins.map((admin) => admin.call(...args)));
  let password;
  const rotate = (next) =>
    onAll("ACL", "SETUSER", "app", "on", "resetpass", `>${password = next}`, "~*", "&*", "+@all");
  await rotate("first");
  await onAll("ACL", "SETUSER", "default", "resetpass", ">unknown");
  const redis = new Cluster([{ host: "127.0.0.1", port: shards[0].port }], { lazyConnect: true });
  const { bg, events } = open(scope, { redis, credentials: () => ({ username: "app", password }) });
  const keys = ["a", "b", "c"];
  const mirrors = await Promise.all(
    keys.map((key) => bg.load(key, origin(), { every: 200 }).ready({ timeout: "15s" })),
  );

  await rotate("second");
  await onAll("CLIENT", "KILL", "USER", "app");
  const before = mirrors.map((mirror) => mirror.get());
  const ticks = () => events("load:success").filter(({ trigger }) => trigger === "tick").length;
  const ticksBefore = ticks();
  await until(
    () => ticks() > ticksBefore + 6 && mirrors.every((mirror, i) => mirror.get() > before[i] + 2),
    20_000,
  );
});
