// What was written against a release still compiles.
import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { finish, root } from "../support/process.js";
import { RELEASES, releaseTest, unpackRelease } from "../support/release.js";

for (const release of RELEASES) {
  releaseTest(
    `the type tests and examples of ${release} compile against today's types`,
    async (scope) => {
      const cwd = await unpackRelease(scope, release, "tests/types", "examples");
      writeFileSync(
        join(cwd, "tests/types/tsconfig.json"),
        JSON.stringify({
          extends: join(root, "tests/types/tsconfig.json"),
          compilerOptions: { rootDir: "/" },
          include: [".", "../../examples", join(root, "jobs/redlock.d.ts")],
          // These need the types of Deno or of Bun.
          exclude: ["../../examples/serve"],
        }),
      );
      const { code, stdout } = await finish(scope, ["tsc", "-p", "tests/types", "--listFiles"], {
        cwd,
      });
      assert.equal(code, 0, stdout);
      for (
        const file of [
          join(cwd, "tests/types/bg.ts"),
          join(cwd, "examples/api.ts"),
          join(root, "mod.ts"),
        ]
      ) assert.ok(stdout.includes(file), `${file} was not compiled`);
    },
  );
}
