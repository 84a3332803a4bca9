import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { symlinkSync } from "node:fs";
import { join } from "node:path";
import { startAgent } from "./agent.js";
import { output, root } from "./process.js";
import { test } from "./test.js";

/** The commit of each release, oldest first. 0.1.0 brought stored format 1, and 0.2.0 format 2. */
const COMMITS = {
  "0.1.0": "47519859efc8072a5fa4d004ccb1919026f68fd0",
  "0.2.0": "422327b6c88ea9a5b4689b8ff407b14b588f6fdf",
};

export const RELEASES = Object.keys(COMMITS);

/** This release and all later ones. */
export function releasesSince(release) {
  assert.ok(RELEASES.includes(release), `${release} is not a release`);
  return RELEASES.slice(RELEASES.indexOf(release));
}

const missing = RELEASES.find((release) =>
  spawnSync("git", ["cat-file", "-e", `${COMMITS[release]}^{tree}`], { cwd: root }).status !== 0
);
const lacks = missing && `release ${missing} is not in the history: git fetch --unshallow`;

/** A test that needs a release. It is skipped where the history is missing, but not in CI. */
export function releaseTest(name, body, options) {
  test(name, body, { ...options, lacks });
}

/** Unpacks these paths of the release into a new folder, beside today's packages. */
export async function unpackRelease(scope, release, ...paths) {
  const directory = scope.directory();
  const archive = join(directory, "release.tar");
  const commit = COMMITS[release];
  await output(scope, ["git", "archive", "-o", archive, commit, "package.json", ...paths], {
    cwd: root,
  });
  await output(scope, ["tar", "-xf", archive], { cwd: directory });
  symlinkSync(join(root, "node_modules"), join(directory, "node_modules"));
  return directory;
}

/** Like `startAgent`, for a process that runs the release. */
export async function startReleased(scope, release, runtime, options) {
  const directory = await unpackRelease(scope, release, "mod.ts", "lib", "jobs");
  const entry = join(directory, "mod.ts");
  const agent = await startAgent(scope, runtime, options, { env: { LASTGOOD_ENTRY: entry } });
  assert.equal(await agent.run((context) => context.entry), entry);
  return agent;
}
