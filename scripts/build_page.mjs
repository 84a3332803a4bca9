// Bundles dashboard/ into one module of lib/. That module is committed, so users need no build step,
// and the page needs no access to files. `npm run check` fails if it is out of date.
import { createHash } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { root } from "./tools.mjs";

const TARGET = join(root, "lib/http/dashboard/page_built.ts");

async function build() {
  const { buildSync } = await import("esbuild");
  const [script, style] = ["main.ts", "style.css"].map((name) =>
    buildSync({
      entryPoints: [join(root, "dashboard", name)],
      bundle: true,
      minify: true,
      format: "esm",
      target: "es2022",
      write: false,
    })
      .outputFiles[0].text
  );
  const html = readFileSync(join(root, "dashboard/page.html"), "utf8")
    .replace(/<link rel="stylesheet".*>/, () => `<style>${style}</style>`)
    .replace(/<script.*<\/script>/, () => `<script type="module">${script}</script>`);
  const hash = (text) => `'sha256-${createHash("sha256").update(text).digest("base64")}'`;
  const policy = `default-src 'none'; script-src ${hash(script)}; style-src ${hash(style)}; ` +
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
  return [
    "// deno-fmt-ignore-file",
    "// Generated from dashboard/ by `npm run page`. Do not edit it.",
    `export const POLICY: string = ${JSON.stringify(policy)};`,
    `export const HTML: string = ${JSON.stringify(html)};`,
    "",
  ].join("\n");
}

export async function writePage() {
  writeFileSync(TARGET, await build());
}

export async function checkPage() {
  if (readFileSync(TARGET, "utf8") === await build()) return;
  console.error("The dashboard's page is out of date. Run: npm run page");
  process.exit(1);
}
