// A reader imports lastgood, and then ioredis as it connects. Both count, each by its package name.
import { execFileSync } from "node:child_process";
import { cpSync, existsSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { root } from "../../scripts/tools.mjs";
import { Scope } from "../../tests/support/test.js";
import { RUN } from "../support/copy.js";
import { interleave, report } from "../support/measure.js";
import { buildRelease } from "../support/release.js";

const ROUNDS = { rounds: 61 };

/**
 * A project with the package installed, and this checkout's packages in the folder above it. With
 * `isPacked`, its package.json is the one that `npm pack` writes.
 */
function projectWith(scope, source, { isPacked } = {}) {
  const parent = scope.directory();
  const project = join(parent, "project");
  const { files } = JSON.parse(readFileSync(join(source, "package.json")));
  const installed = join(project, "node_modules/lastgood");
  for (const file of ["package.json", "scripts", ...files]) {
    if (!existsSync(join(source, file))) continue;
    cpSync(join(source, file), join(installed, file), { recursive: true });
  }
  if (isPacked) execFileSync("npm", ["run", "prepack"], { cwd: installed });
  symlinkSync(join(root, "node_modules"), join(parent, "node_modules"));
  writeFileSync(join(project, "package.json"), '{ "type": "module" }');
  return project;
}

function importing(project, ...names) {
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

await Scope.run(async (scope) => {
  const today = projectWith(scope, root, { isPacked: true });
  const released = projectWith(scope, await buildRelease(scope, "0.2.0"));
  report(
    "Import for a reader",
    "ms",
    await interleave({
      lastgood: importing(today, "lastgood", "ioredis"),
      "0.2.0": importing(released, "lastgood", "ioredis"),
      "ioredis alone": importing(today, "ioredis"),
    }, ROUNDS),
  );
  report(
    "Import for a reader, installed from a git URL",
    "ms",
    await interleave({
      lastgood: importing(projectWith(scope, root), "lastgood", "ioredis"),
      "0.2.0": importing(released, "lastgood", "ioredis"),
    }, ROUNDS),
  );
});
