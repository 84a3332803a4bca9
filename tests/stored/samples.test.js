import { readdirSync, readFileSync } from "node:fs";
import { basename, join } from "node:path";
import { root } from "../support/process.js";
import { test } from "../support/test.js";
import { folderOf } from "./formats.js";
import { MEDIA } from "./media.js";
import * as packed from "./packed_tables.js";
import { assertSamplesOpen } from "./program.js";
import * as several from "./several_tables.js";

const samples = join(root, "tests/stored/samples");

for (const release of readdirSync(samples)) {
  for (const file of readdirSync(join(samples, release))) {
    const name = basename(file, ".json");
    test(`what ${release} stored opens whole: ${name}`, async (scope) => {
      const medium = await MEDIA[name](scope);
      const stored = JSON.parse(readFileSync(join(samples, release, file), "utf8"));
      for (const [key, content] of Object.entries(stored)) await medium.load(key, content);
      await assertSamplesOpen(scope, medium, release);
    }, { needs: name === "postgres" ? "initdb" : undefined });
  }
}

for (const [format, { assertSampleOpens }] of [[3, several], [4, packed]]) {
  for (const file of readdirSync(folderOf(format))) {
    test(`format ${format} opens whole: ${file}`, async (scope) => {
      const medium = await MEDIA[basename(file, ".json")](scope);
      const stored = JSON.parse(readFileSync(join(folderOf(format), file), "utf8"));
      for (const [key, content] of Object.entries(stored)) {
        await medium.load(key, content);
      }
      await assertSampleOpens(scope, medium);
    });
  }
}
