import process from "node:process";
import { IN_MEMORY } from "../support/contestants.js";
import { fromCopy, say } from "../support/copy.js";
import { IDS, timeHits } from "../support/hits.js";
import { report, role } from "../support/measure.js";

const ARGUMENTS = {
  number: IDS,
  string: IDS.map((id) => `user:${id}`),
  object: IDS.map((id) => ({ org: "acme", id, active: true })),
};

if (role) {
  // lru-cache would compare objects by identity.
  const able = Object.entries(IN_MEMORY).filter(([name]) =>
    role !== "object" || !/^lru/.test(name)
  );
  // Long turns, so that each includes its share of collections. Forcing one between turns would
  // throw away optimized code, which doubles some peers' times.
  say(await timeHits(Object.fromEntries(able), 10_000, ARGUMENTS[role], { ms: 120 }));
} else {
  for (const kind in ARGUMENTS) report(`Cache hit, ${kind}`, "ns", await fromCopy(kind));
}
process.exit(0);
