import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import {
  heals,
  LEASE_MS,
  moreLoads,
  publish,
  register,
  startReader,
  startWorker,
} from "../../support/fleet.js";
import { startProxy } from "../../support/proxy.js";
import { startRedis } from "../../support/redis.js";
import { test, until } from "../../support/test.js";

/** A worker that is in the middle of a load, until `release` is called in it. */
async function startHolder(scope, redis, options, write = { every: "1h", retry: false }) {
  const holder = await startWorker(scope, redis.url, false, options);
  await holder.run((context) =>
    void (context.load = () => new Promise((done) => context.release = done))
  );
  await register(holder, "k", write);
  await until(() => holder.run(({ release }) => !!release));
  return holder;
}

test("a writer that was paused past its lease cannot publish over its successor", async (scope) => {
  const redis = await startRedis(scope);
  const paused = await startHolder(scope, redis);
  const reader = await startReader(scope, redis.url);
  const resumed = join(scope.directory(), "resumed");
  const released = paused.run(async ({ release, emit }, resumed) => {
    const { existsSync } = await import("node:fs");
    // Runs first thing after the pause, ahead of the timer that would notice the lease is gone.
    emit("spinning");
    while (!existsSync(resumed));
    release("late");
  }, resumed);
  await paused.saw("spinning");
  paused.signal("SIGSTOP");
  const successor = await startWorker(scope, redis.url, { every: "1h" });
  await publish(successor, "newer");
  writeFileSync(resumed, "");
  paused.signal("SIGCONT");
  await released;

  assert.equal((await paused.saw("load:failure")).error.code, "LEASE_LOST");
  assert.equal(await (await startReader(scope, redis.url)).ready(), "newer");
  await reader.holds("newer");
});

test("Redis itself refuses a writer that still believes in its lease", async (scope) => {
  const redis = await startRedis(scope);
  const believer = await startHolder(scope, redis, { lease: "10m" });
  await redis.call("DEL", "lastgood:default:lease:{k}");
  const successor = await startHolder(scope, redis);

  await believer.run(({ release }) => release("late"));
  assert.match((await believer.saw("load:failure")).error.message, /another writer has taken over/);
  await successor.run(({ release }) => release("newer"));
  assert.equal(await (await startReader(scope, redis.url)).ready(), "newer");
});

test("when the holder is killed, another worker loads, even for a daily loader", async (scope) => {
  const redis = await startRedis(scope);
  const holder = await startHolder(scope, redis, {}, { every: "1d" });
  const standby = await startWorker(scope, redis.url, { every: "1d", immediate: false });
  await standby.run(({ bg }) => bg.status());
  await holder.kill();
  await heals(() => standby.events("load:success").length > 0);
  assert.equal(standby.events("load:start")[0].attempt, 2);
});

test("a lease is renewed for as long as a load runs", async (scope) => {
  const redis = await startRedis(scope);
  const holder = await startHolder(scope, redis);
  const standby = await startWorker(scope, redis.url, { every: "200ms" });
  await register(standby, "clock", { every: LEASE_MS / 4 });
  await moreLoads([standby], 9, "clock");
  assert.deepEqual(standby.events("load:start").filter(({ key }) => key === "k"), []);
  await holder.run(({ release }) => release("slow"));
  await holder.saw("load:success");
});

test("a lease outlasts an outage at the moment of its renewal", async (scope) => {
  const redis = await startRedis(scope);
  const proxy = await startProxy(scope, redis.port);
  const holder = await startHolder(scope, proxy, { lease: "6s" });
  const left = () => redis.call("PTTL", "lastgood:default:lease:{k}");
  proxy.refuse = true;
  proxy.cut();
  await until(async () => await left() < 3200);
  proxy.heal();
  await until(async () => await left() > 4000);
  await holder.run(({ release }) => release("kept"));
  await holder.saw("load:success");
});

test("a first load that was cut short is taken over, even without retries", async (scope) => {
  const redis = await startRedis(scope);
  const holder = await startHolder(scope, redis);
  const standby = await startWorker(scope, redis.url, { every: "1h", retry: false });
  await holder.quit({ timeout: 200 });
  await heals(() => standby.events("load:success").length > 0);
});

/** A worker whose loader blocks the event loop for longer than its lease, then waits for `afterMs`. */
async function startBlocker(scope, redis, write, afterMs = 0, times = 1) {
  const worker = await startWorker(scope, redis.url, false, { lease: 600 });
  await worker.run(
    (context, afterMs, times) => {
      context.load = async ({ signal }) => {
        context.emit("blocking");
        for (let i = 0; i < times; i++) {
          Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, times > 1 ? 700 : 1500);
          if (afterMs) await context.sleep(afterMs);
        }
        signal.throwIfAborted();
        return Math.random();
      };
    },
    afterMs,
    times,
  );
  await register(worker, "k", write);
  return worker;
}

for (const afterMs of [0, 300]) {
  test(`a loader that blocks past its lease publishes ${afterMs} ms later, with a warning`, async (scope) => {
    const worker = await startBlocker(scope, await startRedis(scope), { every: "1h" }, afterMs);
    assert.equal((await worker.saw("load:success")).attempt, 1);
    assert.match(worker.events("warning")[0].message, /stalled for 1\.\ds.*option lease/);
  });
}

for (const times of [1, 3]) {
  test(`two workers whose loader blocks ${times} times in a row do not starve each other`, async (scope) => {
    const redis = await startRedis(scope);
    const write = { every: "200ms", retry: { delay: 50 } };
    const workers = await Promise.all(
      [0, 1].map(() => startBlocker(scope, redis, write, 1, times)),
    );
    await until(() => workers.every((worker) => worker.events("blocking").length > 0));
    await moreLoads(workers, 2);
  });
}

test("a stalled writer cannot publish once another has claimed, even if that one failed", async (scope) => {
  const redis = await startRedis(scope);
  const other = await startWorker(scope, redis.url, false, { lease: 600 });
  await other.run((context) => void (context.load = () => Promise.reject(new Error("down"))));
  const stalled = await startBlocker(scope, redis, { every: "1h", retry: false });
  await stalled.saw("blocking");
  stalled.signal("SIGSTOP");
  await register(other, "k", { every: "1h", retry: false });
  await other.saw("load:failure");
  stalled.signal("SIGCONT");
  assert.equal((await stalled.saw("load:failure")).error.code, "LEASE_LOST");
  assert.equal((await other.run(({ bg }) => bg.status()))[0].state, "empty");
});

test("a lease that is lost to an outage still aborts the load", async (scope) => {
  const redis = await startRedis(scope);
  const holder = await startHolder(scope, redis);
  await redis.stop();
  assert.equal((await holder.saw("load:failure")).error.code, "LEASE_LOST");
});
