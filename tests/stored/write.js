// Writes this release's samples. Run it when a stored format changes; earlier folders stay as they are.
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { root } from "../support/process.js";
import { Scope } from "../support/test.js";
import { MEDIA } from "./media.js";
import { writeSamples } from "./program.js";

const { version } = JSON.parse(readFileSync(join(root, "package.json"), "utf8"));
const folder = join(root, "tests/stored/samples", version);
mkdirSync(folder);
for (const [name, create] of Object.entries(MEDIA)) {
  await Scope.run(async (scope) => {
    const medium = await create(scope);
    await writeSamples(scope, medium);
    writeFileSync(
      join(folder, `${name}.json`),
      `${JSON.stringify(await medium.dump(), null, 2)}\n`,
    );
  });
}
