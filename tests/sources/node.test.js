import assert from "node:assert/strict";
import { build, stop } from "esbuild";
import { saveModule } from "../support/docs.js";
import { output, root, SAME } from "../support/process.js";
import { test } from "../support/test.js";

// Once is enough, since the runtime under test is Node.
if (SAME === "bun") {
  test("the sources behave the same on Node", async (scope) => {
    const imports = ["whole", "from_file", "csv"].map((name) =>
      `import "../../tests/sources/${name}.test.js";`
    );
    const entry = saveModule(scope, imports.join("\n"));
    const outfile = entry.replace(/ts$/, "mjs");
    scope.defer(stop);
    await build({
      entryPoints: [entry],
      outfile,
      bundle: true,
      format: "esm",
      platform: "node",
      packages: "external",
    });
    assert.match(
      await output(scope, ["node", "--expose-gc", outfile], { cwd: root }),
      /pass [1-9]\d/,
    );
  });
}
