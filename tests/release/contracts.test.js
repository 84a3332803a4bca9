// The contract tests of each release still pass, on today's public modules alone.
import assert from "node:assert/strict";
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  writeFileSync,
} from "node:fs";
import { dirname, join, relative } from "node:path";
import { finish, root, SAME } from "../support/process.js";
import { RELEASES, releaseTest, unpackRelease } from "../support/release.js";

/**
 * How many pass, and what picks them from the release's tests and returns the files to run. `keep`
 * lists internal files of the release that a contract test calls only to judge a public result.
 */
const CONTRACTS = {
  "0.1.0": { passing: 82, select: (cwd) => testFiles(cwd, "tests/contract") },
  "0.2.0": { passing: 222, select: keepOnlyContracts, keep: ["lib/bg/operate/conditions.ts"] },
};

/** Wrong results that a release's tests expect, each with the right one. docs/upgrading.md lists them. */
const CORRECTED = [[
  `  const late = await failureOf(bg.read(strict).ready({ timeout: "1s" }));
  assert.deepEqual([late.code, late.cause.code], ["NOT_READY", "REJECTED"]);`,
  `  const late = await bg.read(strict).ready();
  assert.deepEqual([late.get().n, late.status().error.code], [1, "REJECTED"]);`,
]];

for (const release of RELEASES) {
  releaseTest(`the contract tests of ${release} pass on today's code`, async (scope) => {
    const { passing, select, keep = [] } = CONTRACTS[release];
    const cwd = await unpackRelease(scope, release, "tests", "scripts", ...keep);
    const files = select(cwd);
    for (const file of files.map((file) => join(cwd, file))) {
      const correct = (text, [wrong, right]) => text.replace(wrong, right);
      writeFileSync(file, CORRECTED.reduce(correct, readFileSync(file, "utf8")));
    }
    replaceSources(cwd, [...files, "tests/support/services.js"]);
    // As one file, because Deno would load the library again for each.
    writeFileSync(join(cwd, "all.test.js"), files.map((file) => `import "./${file}";`).join("\n"));
    const flags = SAME === "deno" ? ["-A", "--no-check", "--config", join(root, "deno.json")] : [];
    const { code, stdout, stderr } = await finish(
      scope,
      [SAME, "test", ...flags, "./all.test.js"],
      {
        cwd,
      },
    );
    assert.equal(code, 0, stdout + stderr);
    assert.match(stdout + stderr, new RegExp(`\\b${passing} pass`));
  }, { timeout: 300_000 });
}

function testFiles(cwd, folder) {
  return readdirSync(join(cwd, folder), { recursive: true })
    .filter((name) => /\.test\.[jt]s$/.test(name)).sort().map((name) => `${folder}/${name}`);
}

/** Where contract tests share their files with others: lets only `contract` define a test. */
function keepOnlyContracts(cwd) {
  const support = join(cwd, "tests/support");
  renameSync(join(support, "test.js"), join(support, "real_test.js"));
  writeFileSync(
    join(support, "test.js"),
    `export * from "./real_test.js";\nexport function test() {}`,
  );
  const services = readFileSync(join(support, "services.js"), "utf8");
  writeFileSync(join(support, "services.js"), services.replace("./test.js", "./real_test.js"));
  return testFiles(cwd, "tests").filter((file) =>
    /\bcontract\(/.test(readFileSync(join(cwd, file), "utf8"))
  );
}

/** Supplies each missing file that these import: as today's public module, or else as a stub. */
function replaceSources(cwd, files) {
  const imported = new Map();
  for (const file of files) {
    const text = readFileSync(join(cwd, file), "utf8");
    for (const [, names, path] of text.matchAll(/^import \{([^}]*)\} from "(\.[^"]*\.ts)";/gm)) {
      const source = relative(cwd, join(cwd, dirname(file), path));
      imported.set(source, new Set([...imported.get(source) ?? [], ...names.match(/\w+/g)]));
    }
  }
  for (const [source, names] of imported) {
    if (existsSync(join(cwd, source))) continue;
    const entry = source === "lib/testing/fake_clock.ts" ? "lib/testing/mod.ts" : source;
    const text = /^(lib\/\w+\/)?mod\.ts$/.test(entry)
      ? `export * from ${JSON.stringify(join(root, entry))};`
      : [...names].map((name) =>
        `export function ${name}() { throw new Error("${name} is not public"); }`
      ).join("\n");
    mkdirSync(dirname(join(cwd, source)), { recursive: true });
    writeFileSync(join(cwd, source), text);
  }
}
