// Builds dist/, which is what an installed package loads: types from tsc, and code from esbuild.
// Loading 300 small modules costs a reader more than running them, so they are bundled.
// Entry points share their chunks, and whatever is imported late stays a chunk of its own.
import { buildSync } from "esbuild";
import { execFileSync } from "node:child_process";
import { readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { root } from "./tools.mjs";

const { exports } = JSON.parse(readFileSync(join(root, "deno.json")));

rmSync(join(root, "dist"), { recursive: true, force: true });
execFileSync(
  process.execPath,
  [join(root, "node_modules/typescript/bin/tsc"), "--emitDeclarationOnly"],
  { cwd: root, stdio: "inherit" },
);
buildSync({
  absWorkingDir: root,
  entryPoints: Object.values(exports),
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
