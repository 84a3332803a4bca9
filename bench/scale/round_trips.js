// What each operation of a cache sends, counted at a proxy that holds every packet back for a while.
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { createService } from "../../dist/mod.js";
import { startProxy } from "../../tests/support/proxy.js";
import { Scope } from "../../tests/support/test.js";
import { elapsed, percentile, redis, report } from "../support/measure.js";

const ONE_WAY_MS = 25;
const proxy = await startProxy(new Scope(), Number(new URL(redis).port));
const { cache } = createService({ redis: proxy.url, redisTimeout: "10s" });
const options = { ttl: "1h", tags: ["t"] };
const f = cache((id) => id, { name: "f", ...options });
const batch = cache.batch((ids) => new Map(ids.map((id) => [id, id])), { name: "b", ...options });
const bucket = cache.bucket({ name: "k", ...options });
let last = 0;
const hundred = () => Array.from({ length: 100 }, () => ++last);
const OPERATIONS = {
  miss: () => f(++last),
  set: () => f.set(0, ++last),
  invalidate: () => f.invalidate(last),
  "cold batch of 100": () => batch(hundred()),
  "setMany of 100": () => bucket.setMany(hundred().map((id) => [id, id])),
};

let sent = 0;
proxy.onData = (data, direction) => {
  if (direction === "up") {
    sent += String(data).match(/(^|\n)\*\d+\r\n\$\d+\r\n(?!ping)/g)?.length ?? 0;
  }
};
const [trips, commands] = [{}, {}];
for (const [name, operation] of Object.entries(OPERATIONS)) {
  const samples = [];
  proxy.delayMs = ONE_WAY_MS;
  for (let i = 0; i < 7; i++) {
    sent = 0;
    const ms = await elapsed(operation);
    await sleep(6 * ONE_WAY_MS);
    samples.push([Math.floor(ms / (2 * ONE_WAY_MS)), sent]);
  }
  [trips[name], commands[name]] = [0, 1].map((i) =>
    percentile(samples.map((each) => each[i]), 0.5)
  );
}
report("Cache: round trips that a caller waits for", "", trips);
report("Cache: commands sent", "", commands);
process.exit(0);
