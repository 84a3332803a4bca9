// Builds dist/, which Node and Deno load from an installed package: types from tsc, and code from
// esbuild. Loading 300 small modules costs a reader more than running them, so they are bundled.
// Entry points share their chunks, and whatever is imported late stays a chunk of its own.
import { buildSync } from "esbuild";
import { execFileSync } from "node:child_process";
import { readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { root } from "./tools.mjs";

const { exports, imports } = JSON.parse(readFileSync(join(root, "package.json")));

rmSync(join(root, "dist"), { recursive: true, force: true });
execFileSync(
  process.execPath,
  [join(root, "node_modules/typescript/bin/tsc"), "--emitDeclarationOnly"],
  { cwd: root, stdio: "inherit" },
);
buildSync({
  absWorkingDir: root,
  // Bun loads the sources, so its conditions name them all.
  entryPoints: Object.values({ ...exports, ...imports }).flatMap((each) => each.bun ?? []),
  outbase: ".",
  outdir: "dist",
  // lib/base/frame.ts knows our own stack frames by this name.
  chunkNames: "lastgood-[name]-[hash]",
  bundle: true,
  splitting: true,
  packages: "external",
  format: "esm",
  platform: "neutral",
  target: "es2022",
});
