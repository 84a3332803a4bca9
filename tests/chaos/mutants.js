// Copies of the source with one mechanism taken out, to show that the checker would notice.
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { root } from "../support/process.js";

/** For each: the file, the text to find in it, and what to put there. */
export const MUTANTS = {
  fence: ["backend/redis/datasets/scripts.ts", /^.*"fenced".*$/m, ""],
  "stable-pin": ["bg/rollout/transitions.ts", "if (!stable || !(", "if (true || !("],
  bake: ["bg/rollout/next_step.ts", '({ state }) => state !== "well"', "() => false"],
  rejection: ["bg/rollout/next_step.ts", "if (failure !== undefined)", "if (false)"],
  silence: ["bg/rollout/next_step.ts", "> rollout.silentMs", "> Infinity"],
  "snapshot-guard": ["bg/read/mirror.ts", "(pinned && pinned.version !== entry.version)", "false"],
  acceptance: [
    "bg/read/canary.ts",
    "const isStored = await this.#reports.now();",
    "const isStored = true;",
  ],
};

/** Returns the environment in which an agent runs that copy. */
export function buildWithout(scope, mechanism) {
  if (!mechanism) return {};
  mkdirSync(join(root, ".cache"), { recursive: true });
  const copy = mkdtempSync(join(root, ".cache/mutant-"));
  scope.defer(() => rmSync(copy, { recursive: true }));
  for (const name of ["mod.ts", "lib", "jobs"]) {
    cpSync(join(root, name), join(copy, name), { recursive: true });
  }
  const [path, find, replacement] = MUTANTS[mechanism];
  const file = join(copy, "lib", path);
  const text = readFileSync(file, "utf8");
  const changed = text.replace(find, replacement);
  if (changed === text) throw new Error(`The ${mechanism} is not where it was`);
  writeFileSync(file, changed);
  return { LASTGOOD_ENTRY: join(copy, "mod.ts") };
}
