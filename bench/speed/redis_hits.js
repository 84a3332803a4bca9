import process from "node:process";
import { bareMget, IN_REDIS } from "../support/contestants.js";
import { IDS, timeHits } from "../support/hits.js";
import { report } from "../support/measure.js";

for (const concurrency of [100, 1]) {
  const contestants = concurrency > 1 ? IN_REDIS : { ...IN_REDIS, "a bare MGET": bareMget };
  const samples = await timeHits(contestants, concurrency > 1, IDS, { concurrency, ms: 80 });
  const rates = Object.entries(samples).map(([name, all]) => [name, all.map((ns) => 1e9 / ns)]);
  report(`Redis hit, ${concurrency} at once`, "/s", Object.fromEntries(rates));
}
process.exit(0);
