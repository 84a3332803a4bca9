import assert from "node:assert/strict";
import { startAgent } from "./agent.js";
import { OTHER, SAME } from "./process.js";
import { until } from "./test.js";

export const LEASE_MS = 2000;
export const DATASET = "lastgood:default:dataset:{k}";

/**
 * A worker process with a writer of "k". Its loader returns a new value each time, until the test
 * sets `load` on the agent's context.
 */
export async function startWorker(scope, redis, write = { every: "300ms" }, options = {}) {
  const worker = await startAgent(scope, SAME, { redis, lease: LEASE_MS, ...options });
  if (write) await register(worker, "k", write);
  return worker;
}

export function register(worker, key, options) {
  return worker.run(
    (context, key, options) => {
      context.load ??= () => `${Date.now()} ${Math.random()}`;
      context.writer = context.bg.write(key, (given) => context.load(given), options);
    },
    key,
    options,
  );
}

/** A process on the other runtime, with a mirror of "k" that only pushes can move. */
export async function startReader(scope, redis, read = {}, options = {}) {
  const reader = await startAgent(scope, OTHER, { redis, ...options });
  await reader.run((context, read) => {
    context.mirror = context.bg.read("k", { every: "1h", ...read });
  }, read);
  return Object.assign(reader, {
    get: () => reader.run(({ mirror }) => mirror.get()),
    status: () => reader.run(({ mirror }) => mirror.status()),
    ready: (timeout = "30s") =>
      reader.run(async ({ mirror }, timeout) => (await mirror.ready({ timeout })).get(), timeout),
    holds: (value) => until(async () => await reader.get() === value),
  });
}

/** Has the worker publish this value now. */
export function publish(worker, value) {
  return worker.run((context, value) => {
    context.load = () => value;
    return context.writer.refresh();
  }, value);
}

/** Waits until the workers have between them finished this many more loads. */
export async function moreLoads(workers, count, key = "k") {
  const total = () =>
    workers.flatMap((worker) => worker.events("load:success")).filter((e) => e.key === key).length;
  const target = total() + count;
  await until(() => total() >= target);
}

/** Waits for a condition within the bound that the fleet promises to heal in. */
export function heals(condition) {
  return until(condition, LEASE_MS + 5000);
}

export function assertNeverWentBack(reader) {
  const versions = reader.events("mirror:change").map(({ version }) => version);
  assert.deepEqual(versions, [...new Set(versions)].sort((a, b) => a - b));
}
