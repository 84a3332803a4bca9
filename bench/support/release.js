import { unpackRelease } from "../../tests/support/release.js";
import { output } from "../../tests/support/process.js";

/** The folder of an earlier release, with its dist/ built as that release built it. */
export async function buildRelease(scope, release) {
  const cwd = await unpackRelease(scope, release, "mod.ts", "lib", "jobs", "tsconfig.json");
  await output(scope, ["node", "node_modules/typescript/bin/tsc", "--noCheck"], { cwd });
  return cwd;
}
