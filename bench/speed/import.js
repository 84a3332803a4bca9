// A reader imports lastgood, and then ioredis as it connects. Both count, each by its package name.
import { execFileSync } from "node:child_process";
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { root } from "../../scripts/tools.mjs";
import { RUN } from "../support/copy.js";
import { interleave, report } from "../support/measure.js";

mkdirSync(join(root, ".cache"), { recursive: true });
const project = mkdtempSync(join(root, ".cache/import-"));
const { files } = JSON.parse(readFileSync(join(root, "package.json")));
for (const file of ["package.json", ...files]) {
  cpSync(join(root, file), join(project, "node_modules/lastgood", file), { recursive: true });
}
writeFileSync(join(project, "package.json"), '{ "type": "module" }');

function importing(...names) {
  const file = `${names[0]}.js`;
  writeFileSync(
    join(project, file),
    `const startedAt = performance.now();
    for (const name of ${JSON.stringify(names)}) await import(name);
    console.log(String(performance.now() - startedAt));`,
  );
  const [command, ...flags] = RUN[globalThis.Bun ? "bun" : "deno"];
  return () => Number(execFileSync(command, [...flags, file], { cwd: project }));
}

try {
  report(
    "Import for a reader",
    "ms",
    await interleave({
      lastgood: importing("lastgood", "ioredis"),
      "ioredis alone": importing("ioredis"),
    }),
  );
} finally {
  rmSync(project, { recursive: true });
}
