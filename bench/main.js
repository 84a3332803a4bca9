// Runs each benchmark on each runtime, with a Redis of its own. Arguments are runtimes, parts of file
// names, or --save to rewrite the figures in docs/.
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { finish, root } from "../tests/support/process.js";
import { startRedis } from "../tests/support/redis.js";
import { Scope } from "../tests/support/test.js";
import { describe, save } from "./report.js";
import { RUN } from "./support/copy.js";

const args = process.argv.slice(2);
const named = Object.keys(RUN).filter((runtime) => args.includes(runtime));
const parts = args.filter((arg) => !(arg in RUN) && arg !== "--save");
const all = ["speed", "large", "scale"]
  .flatMap((folder) =>
    readdirSync(join(root, "bench", folder)).sort().map((name) => `${folder}/${name}`)
  );
const files = all.filter((file) => parts.length === 0 || parts.some((part) => file.includes(part)));

/** The latest results of each file, so that only a file that failed has to run again. */
const RESULTS = join(root, ".cache/bench.json");
mkdirSync(join(root, ".cache"), { recursive: true });
const results = args.some((arg) => arg !== "--save") && existsSync(RESULTS)
  ? JSON.parse(readFileSync(RESULTS))
  : {};

const failed = [];
for (const file of files) {
  for (const runtime of named.length > 0 ? named : Object.keys(RUN)) {
    const { code, stdout, stderr } = await Scope.run(async (scope) =>
      finish(scope, [...RUN[runtime], file, (await startRedis(scope)).url], {
        cwd: join(root, "bench"),
      })
    );
    const rows = stdout.split("\n").filter((line) => line.startsWith("{"))
      .map((line) => ({ runtime, file, ...JSON.parse(line) }));
    for (const row of rows) console.log(describe(row));
    if (code !== 0) {
      failed.push(`${file} on ${runtime}`);
      console.error(`${failed.at(-1)} exited with ${code}:\n${stderr}`);
    } else {
      results[`${runtime} ${file}`] = rows;
      writeFileSync(RESULTS, JSON.stringify(results));
    }
  }
}
if (failed.length > 0) {
  console.error(`Failed: ${failed.join(", ")}. The other results are kept.`);
  process.exit(1);
}
if (args.includes("--save")) {
  save(
    Object.keys(RUN).flatMap((runtime) => all.flatMap((file) => resultsOf(`${runtime} ${file}`))),
  );
}

function resultsOf(run) {
  if (!results[run]) throw new Error(`Cannot save: there are no results of ${run}`);
  return results[run];
}
