import process from "node:process";
import { Redis } from "ioredis";
import { redis } from "./measure.js";

const client = new Redis(redis);

async function read() {
  const info = await client.info("everything");
  const field = (name) => Number(new RegExp(`^${name}:(.*)`, "m").exec(info)[1]);
  const { user, system } = process.cpuUsage();
  return {
    ms: performance.now(),
    redisMs: 1000 * (field("used_cpu_user") + field("used_cpu_sys")),
    ownMs: (user + system) / 1000,
    bytesOut: field("total_net_output_bytes"),
    memory: field("used_memory"),
  };
}

/** What Redis and this process spent while `work` ran. */
export async function costOf(work) {
  const before = await read();
  await work();
  const after = await read();
  return Object.fromEntries(Object.keys(after).map((name) => [name, after[name] - before[name]]));
}
