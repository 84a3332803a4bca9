import { mkdirSync, writeFileSync } from "node:fs";
import process from "node:process";
import { parseArgs } from "node:util";
import { Scope } from "../support/test.js";
import { runChaos } from "./run.js";

const { values } = parseArgs({
  options: {
    seed: { type: "string", default: "1" },
    minutes: { type: "string", default: "1" },
    "without-fence": { type: "boolean" },
  },
});
const [seed, minutes] = [Number(values.seed), Number(values.minutes)];
if (!Number.isSafeInteger(seed) || !(minutes > 0)) {
  console.error("Usage: npm run chaos -- --seed INTEGER --minutes NUMBER [--without-fence]");
  process.exit(2);
}

console.log(`Chaos with seed ${seed} for ${minutes} min`);
const { log, violations } = await Scope.run((scope) =>
  runChaos(scope, { seed, minutes, withoutFence: values["without-fence"] })
);
const file = `.cache/chaos-${seed}.jsonl`;
mkdirSync(".cache", { recursive: true });
writeFileSync(file, log.map((event) => JSON.stringify(event)).join("\n"));

const all = (type) => log.filter((event) => event.type === type);
console.table({
  faults: all("fault").length,
  loads: all("began").length,
  publishes: all("load:success").length,
  "results refused for a lost lease": all("load:failure").filter(({ error }) =>
    error.code === "LEASE_LOST"
  ).length,
  "loads that blocked past the lease": all("stalled").length,
  "bg.publish calls that resolved": all("appended").length,
  "workers killed in mid-upload": all("killed in mid-upload").length,
  reads: all("read").reduce((total, { count }) => total + count, 0),
  "cache calls": all("called").length,
  invalidations: all("invalidated").length,
  "sets read back": all("read back").length,
  "ifAbsent calls that won": all("won").length,
  "slowest healing (ms)": Math.max(...all("healed").map(({ ms }) => ms)),
  ...Object.fromEntries(["mirror", "snapshot"].map((name) => [
    `longest lag of the busy table's ${name} (ms)`,
    Math.max(...all("lag").filter(({ which }) => which === name).map(({ ms }) => ms)),
  ])),
  violations: violations.length,
});
console.log([...violations.slice(0, 20), `The log is in ${file}`].join("\n"));
process.exit(violations.length > 0 ? 1 : 0);
