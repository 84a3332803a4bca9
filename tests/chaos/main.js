import { mkdirSync, writeFileSync } from "node:fs";
import process from "node:process";
import { parseArgs } from "node:util";
import { Scope } from "../support/test.js";
import { MUTANTS } from "./mutants.js";
import { runRolloutChaos } from "./rollouts.js";
import { runChaos } from "./run.js";

const FLEETS = {
  outages: { run: runChaos, figures: figuresOfOutages },
  rollouts: { run: runRolloutChaos, figures: figuresOfRollouts },
};

const { values } = parseArgs({
  options: {
    seed: { type: "string", default: "1" },
    minutes: { type: "string", default: "1" },
    round: { type: "string", default: "20" },
    fleet: { type: "string" },
    without: { type: "string" },
    "without-fence": { type: "boolean" },
  },
});
const [seed, minutes, round] = [values.seed, values.minutes, values.round].map(Number);
const without = values["without-fence"] ? "fence" : values.without;
const only = values.fleet ?? (without && (without === "fence" ? "outages" : "rollouts"));
const names = Object.keys(FLEETS).filter((name) => !only || name === only);
const isKnown = names.length > 0 && (!without || Object.hasOwn(MUTANTS, without));
if (!Number.isSafeInteger(seed) || !(minutes > 0) || !(round >= 1) || !isKnown) {
  const [fleets, mutants] = [FLEETS, MUTANTS].map((each) => Object.keys(each).join("|"));
  console.error(
    `Usage: npm run chaos -- --seed INTEGER --minutes NUMBER [--round FAULTS] [--fleet ${fleets}] [--without ${mutants}]`,
  );
  process.exit(2);
}

for (const name of names) {
  const options = { seed, minutes: minutes / names.length, without, round };
  console.log(`Chaos among ${name}, with seed ${seed} for ${options.minutes} min`);
  const { log, violations } = await Scope.run((scope) => FLEETS[name].run(scope, options));
  const file = `.cache/chaos-${name}-${seed}.jsonl`;
  mkdirSync(".cache", { recursive: true });
  writeFileSync(file, log.map((event) => JSON.stringify(event)).join("\n"));
  const all = (type) => log.filter((event) => event.type === type);
  console.table({ ...FLEETS[name].figures(all), violations: violations.length });
  console.log([...violations.slice(0, 20), `The log is in ${file}`].join("\n"));
  if (violations.length > 0) process.exit(1);
}
process.exit(0);

function figuresOfOutages(all) {
  return {
    faults: all("fault").length,
    loads: all("began").length,
    publishes: all("load:success").length,
    "results refused for a lost lease":
      all("load:failure").filter(({ error }) => error.code === "LEASE_LOST").length,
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
  };
}

function figuresOfRollouts(all) {
  const versions = (type) => new Set(all(type).map(({ version }) => version)).size;
  const given = (effect) => all("held").filter((held) => held.effect === effect).length;
  return {
    faults: all("fault").length,
    "versions that passed": versions("rollout:done"),
    "versions that halted": versions("rollout:halted"),
    ...Object.fromEntries(
      ["throw", "exit", "hang"].map((effect) => [`readers made to ${effect}`, given(effect)]),
    ),
    "slowest landing (ms)": Math.max(...all("landed").map(({ ms }) => ms)),
  };
}
