import process from "node:process";
import { createService } from "../../dist/mod.js";
import { user } from "../support/data.js";
import { IDS } from "../support/hits.js";
import { interleave, redis, report, timed } from "../support/measure.js";

// Several of each, so that the JIT cannot lift the call out of the loop.
const keys = IDS.slice(0, 8).map((id) => `mirror:${id}`);
const { bg } = createService({ redis });
const mirrors = await Promise.all(
  keys.map((key) => bg.load(key, () => user(1), { every: "1h" }).ready()),
);
const map = new Map(keys.map((key, i) => [key, mirrors[i].get()]));

report(
  "mirror.get()",
  "ns",
  await interleave({
    lastgood: timed((mirror) => mirror.get(), mirrors, { sync: true }),
    "Map.get": timed((key) => map.get(key), keys, { sync: true }),
  }),
);
process.exit(0);
