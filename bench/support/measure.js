import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";

/** What main.js passes to every benchmark. A benchmark passes `role` to a second copy of itself. */
export const [redis, role, ...roleArgs] = process.argv.slice(2);

export function percentile(samples, share) {
  return samples.toSorted((a, b) => a - b)[Math.floor((samples.length - 1) * share)];
}

/** One line of JSON, for main.js. The spread is the interquartile range over the median. */
export function report(work, unit, samplesByName, more) {
  const results = Object.entries(samplesByName).map(([name, given]) => {
    const samples = [given].flat();
    const [low, median, high] = [0.25, 0.5, 0.75].map((share) => percentile(samples, share));
    return [name, { median, spread: samples.length > 2 ? (high - low) / median : undefined }];
  });
  console.log(JSON.stringify({ work, unit, results: Object.fromEntries(results), ...more }));
}

/** Calls each contestant once per round, starting with another each time, and drops the warm-up. */
export async function interleave(contestants, { rounds = 21, warmUp = 4 } = {}) {
  const names = Object.keys(contestants);
  const samples = Object.fromEntries(names.map((name) => [name, []]));
  for (let round = 0; round < warmUp + rounds; round++) {
    for (let i = 0; i < names.length; i++) {
      const name = names[(i + round) % names.length];
      const sample = await contestants[name]();
      if (round >= warmUp) samples[name].push(sample);
      await sleep(1);
    }
  }
  return samples;
}

let loops = 0;

/**
 * A function that times about `ms` of calls, and returns nanoseconds per call. Every result is
 * summed. Each loop is compiled apart, so that the JIT learns nothing from another contestant.
 */
export function timed(call, args, { sync = false, concurrency = 1, ms = 30 } = {}) {
  const loop = new Function(
    "call",
    "args",
    `return ${sync ? "" : "async"} function loop${++loops}(from, count) {
      let sum = 0;
      for (let i = from; i < from + count; i++) {
        sum += (${sync ? "" : "await"} call(args[i & ${args.length - 1}])).one;
      }
      return sum;
    }`,
  )(call, args);
  let count = Math.ceil(args.length / concurrency), from = 0;
  return async () => {
    const startedAt = performance.now();
    const sums = await Promise.all(
      Array.from({ length: concurrency }, (_, i) => loop(from + i * 10, count)),
    );
    const ns = (performance.now() - startedAt) * 1e6 / (count * concurrency);
    if (sums.some((sum) => sum !== count)) throw new Error("A call returned a wrong value");
    from = (from + count) % args.length;
    count = Math.ceil(ms * 1e6 / ns / concurrency);
    return ns;
  };
}

export async function elapsed(work) {
  const startedAt = performance.now();
  await work();
  return performance.now() - startedAt;
}

/** The heap in bytes. On Bun the figure is that of the last collection. */
export function heap() {
  return process.memoryUsage().heapUsed;
}

export async function settledHeap() {
  for (let i = 0; i < 3; i++) {
    await sleep(20);
    globalThis.Bun ? Bun.gc(true) : globalThis.gc();
  }
  return heap();
}

/** The heap and the buffers, in bytes. Bun counts buffers as part of its heap. */
export function usedMemory() {
  const { heapUsed, external, arrayBuffers } = process.memoryUsage();
  return globalThis.Bun ? heapUsed : heapUsed + Math.max(external, arrayBuffers);
}

export async function settledMemory() {
  await settledHeap();
  return usedMemory();
}
