// Bun builds nothing when it installs from a git URL, so package.json points Bun at the sources.
// A tarball always has dist/, which Bun loads faster. So `npm pack` runs this script twice: with
// "dist" before it packs, and with "sources" afterwards.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { root } from "./tools.mjs";

const path = join(root, "package.json");
const manifest = JSON.parse(readFileSync(path));
for (const entry of Object.values({ ...manifest.exports, ...manifest.imports })) {
  if (!entry.bun) continue;
  const source = entry.default.replace(/^\.\/dist\/(.*)\.js$/, "./$1.ts");
  entry.bun = process.argv[2] === "dist" ? entry.default : source;
}
writeFileSync(path, `${JSON.stringify(manifest, null, 2)}\n`);
