import process from "node:process";
import { Scope } from "../../tests/support/test.js";
import { bareMget, IN_REDIS } from "../support/contestants.js";
import { IDS, timeHits } from "../support/hits.js";
import { redis, report } from "../support/measure.js";
import { buildRelease } from "../support/release.js";

const released = await Scope.run(async (scope) => {
  const { createService } = await import(`${await buildRelease(scope, "0.2.0")}/dist/mod.js`);
  const { cache } = createService({ redis });
  await cache.clear(); // It loads what it needs to connect, before its folder is deleted.
  return (load) => cache(load, { name: "released", ttl: "1h", memory: false });
});

for (const concurrency of [100, 1]) {
  const contestants = concurrency > 1
    ? IN_REDIS
    : { ...IN_REDIS, "0.2.0": released, "a bare MGET": bareMget };
  const samples = await timeHits(contestants, concurrency > 1, IDS, { concurrency, ms: 80 });
  const rates = Object.entries(samples).map(([name, all]) => [name, all.map((ns) => 1e9 / ns)]);
  report(`Redis hit, ${concurrency} at once`, "/s", Object.fromEntries(rates));
}
process.exit(0);
