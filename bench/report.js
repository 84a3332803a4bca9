import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { cpus, totalmem } from "node:os";
import { join } from "node:path";
import { root, run } from "../scripts/tools.mjs";
import { chart, latencyChart } from "./chart.js";
import { figure } from "./support/figure.js";
import { judge, TARGETS } from "./targets.js";

const times = (ratio) => ratio < 0.001 ? "<0.001×" : `${ratio.toFixed(ratio < 0.1 ? 3 : 2)}×`;

function verdict(row, target) {
  const { ratio, peer, met } = judge(row, target);
  const { atMost, atLeast } = target;
  const bound = atMost ? `at most ${times(atMost)}` : atLeast && `at least ${times(atLeast)}`;
  return `${times(ratio)} of ${peer}${bound ? ` (${met ? "met" : "missed"}: ${bound})` : ""}`;
}

export function describe(row) {
  const figures = Object.entries(row.results).map(([name, each]) =>
    `${name} ${figure(each, row.unit)}`
  );
  const verdicts = (TARGETS[row.work] ?? []).map((target) => `\n       ${verdict(row, target)}`);
  return `${row.runtime.padEnd(4)} ${row.work}: ${figures.join(", ")}${verdicts.join("")}`;
}

/** Rewrites the marked parts of docs/performance.md, and draws its chart. */
export function save(rows) {
  const pairs = rows.filter(({ runtime }) => runtime === "deno")
    .map((
      deno,
    ) => [deno, rows.find(({ runtime, work }) => runtime === "bun" && work === deno.work)]);
  const from = (...names) =>
    pairs.filter(([{ file }]) => names.some((name) => file.startsWith(name)));
  const ratios = (chosen) => table(["Work", "Against", "Deno", "Bun"], chosen.flatMap(ratiosOf));
  const scale = from("scale").map((pair) => [
    pair[0].work,
    Object.keys(pair[0].results).join(" → "),
    ...pair.map(({ results, unit }) =>
      Object.values(results).map((each) => figure(each, unit)).join(" → ")
    ),
  ]);
  const parts = {
    setup: setup(),
    speed: ratios(from("speed")),
    large: ratios(
      from("large").filter((pair) => !from("large/packed", "large/clients").includes(pair)),
    ),
    packed: ratios(from("large/packed")),
    clients: ratios(from("large/clients")),
    scale: table(["Work", "Sizes", "Deno", "Bun"], scale),
  };
  const page = join(root, "docs/performance.md");
  const marked = /(<!-- (\w+) -->)[^]*?(<!-- end -->)/g;
  writeFileSync(
    page,
    readFileSync(page, "utf8").replace(
      marked,
      (_, open, name, end) => [open, parts[name], end].join("\n\n"),
    ),
  );
  const charted = ["Cache hit, number", "Cache hit, object", "Redis hit, 100 at once"];
  writeFileSync(
    join(root, "docs/performance.svg"),
    chart(charted.map((name) => pairs.find(([{ work }]) => work === name))),
  );
  writeFileSync(join(root, "docs/latency.svg"), latencyChart(pairs.find(([{ peaks }]) => peaks)));
  run("deno", "fmt", "--quiet", "docs");
}

/** The manual shows peers. A bound that we have set ourselves, such as "25 kB", is none. */
function ratiosOf(pair) {
  const [{ work }] = pair;
  const ours = ({ results, unit }) => figure(results.lastgood, unit);
  const peers = (TARGETS[work] ?? []).filter(({ isBound }) => !isBound);
  if (peers.length === 0) return pair[0].results.lastgood ? [[work, "", ...pair.map(ours)]] : [];
  return peers.map((target) => [
    work,
    target.of.length > 1 ? "the best peer" : target.of[0],
    ...pair.map((row) => {
      const { ratio, peer } = judge(row, target);
      return `**${times(ratio)}** ${ours(row)} vs ${figure(row.results[peer], row.unit)}`;
    }),
  ]);
}

function table(head, rows) {
  return [head, head.map(() => "-"), ...rows].map((cells) => `| ${cells.join(" | ")} |`).join("\n");
}

function setup() {
  const versionOf = (program) => /\d+\.\d+\.\d+/.exec(execFileSync(program, ["--version"]))[0];
  const peers = [
    "bentocache",
    "cache-manager",
    "@epic-web/cachified",
    "async-cache-dedupe",
    "lru-cache",
  ]
    .map((name) => JSON.parse(readFileSync(join(root, "bench/node_modules", name, "package.json"))))
    .map(({ name, version }) => `${name} ${version}`);
  return `Measured on ${cpus().length} cores (${cpus()[0].model}) with ${
    Math.round(totalmem() / 2 ** 30)
  } GiB, ` +
    `Deno ${versionOf("deno")}, Bun ${versionOf("bun")} and Redis ${
      versionOf("redis-server")
    } on loopback, ` +
    `against ${peers.join(", ")}.`;
}
