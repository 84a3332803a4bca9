import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { root } from "../support/process.js";
import { test } from "../support/test.js";

/** A file may import from its own folder and from later layers. The first match gives its layer. */
const LAYERS = [
  /^lib\/(cli|hono)\//,
  /^(mod\.ts|lib\/(client|formats|http|otel|testing)\/)/,
  /^lib\/(service|sources)\//,
  /^(jobs|lib\/(bg|cache|limit|lock))\//,
  /^lib\/(backend|stores|table)\//,
  /^lib\/codec\//,
  /^lib\/observe\//,
  /^lib\/base\//,
];
const layerOf = (file) => LAYERS.findIndex((pattern) => pattern.test(file));

const files = ["lib", "jobs"]
  .flatMap((folder) =>
    readdirSync(join(root, folder), { recursive: true }).map((name) => `${folder}/${name}`)
  )
  .filter((file) => file.endsWith(".ts")).concat("mod.ts");

function importsOf(file, pattern) {
  return [...readFileSync(join(root, file), "utf8").matchAll(pattern)]
    .map(([, name]) => name.startsWith(".") ? join(dirname(file), name) : name);
}
const allImports = (file) => importsOf(file, /^(?! \*).*?(?:from |import\()"([^"]+)"/gm);
const eagerImports = (file) =>
  importsOf(file, /^(?:import|export) (?!type )[^;]*?from "([^"]+)"/gm);

function reachedFrom(entry, imports) {
  const reached = new Set([entry]);
  for (const file of reached) {
    if (files.includes(file)) imports(file).forEach((each) => reached.add(each));
  }
  return reached;
}

test("imports point one way", () => {
  const folderOf = (file) => file.split("/").slice(0, -1).slice(0, 2).join("/");
  const wrong = files.flatMap((from) =>
    allImports(from).filter((to) => files.includes(to)).filter((to) => {
      if (to.startsWith("jobs/")) {
        return !from.startsWith("jobs/") && from !== "lib/service/service.ts";
      }
      const sideways = layerOf(to) === layerOf(from) && [1, 3].includes(layerOf(to));
      return layerOf(from) === -1 || layerOf(to) < layerOf(from) ||
        (sideways && folderOf(to) !== folderOf(from));
    }).map((to) => `${from} imports ${to}`)
  );
  assert.deepEqual(wrong, []);
});

/** The files in `to` that those in `from` import, also for types and by way of other files. */
function reaches(from, to) {
  const sources = files.filter((file) => file.startsWith(from));
  assert.ok(sources.length > 0, `There is nothing in ${from}`);
  const reached = new Set(sources.flatMap((file) => [...reachedFrom(file, allImports)]));
  return files.filter((file) => reached.has(file) && to.test(file));
}

test("the code of writers and the code of readers do not import each other", () => {
  assert.deepEqual(reaches("lib/bg/write/", /^lib\/bg\/read\//), []);
  assert.deepEqual(reaches("lib/bg/read/", /^lib\/bg\/write\//), []);
});

test("a table's slots and pages are private to table/", () => {
  const used = files.filter((file) => !file.startsWith("lib/table/")).flatMap(allImports)
    .filter((file) => file.startsWith("lib/table/"));
  assert.deepEqual([...new Set(used)].sort(), [
    "lib/table/key_set.ts",
    "lib/table/packed/packer.ts",
    "lib/table/packed/part.ts",
    "lib/table/packed/rows.ts",
    "lib/table/row_hash.ts",
    "lib/table/table.ts",
    "lib/table/table_set.ts",
    "lib/table/version.ts",
  ]);
});

test("base/ imports nothing above it", () => {
  assert.deepEqual(reaches("lib/base/", /^(?!lib\/base\/)/), []);
});

test("there is no cycle, not even of types", () => {
  const inCycle = (file) =>
    allImports(file).some((each) => reachedFrom(each, allImports).has(file));
  assert.deepEqual(files.filter(inCycle), []);
});

test("importing lastgood loads no package but two small ones", () => {
  const packages = [...reachedFrom("mod.ts", eagerImports)].filter((name) =>
    !/\.ts$|^node:/.test(name)
  );
  assert.deepEqual(packages.sort(), ["croner", "superjson"]);
});

test("only lastgood/hono names Hono, and only for its types", () => {
  const naming = (imports) =>
    files.filter((file) => imports(file).some((name) => /^hono/.test(name)));
  assert.deepEqual([...new Set(naming(allImports).map(dirname))], ["lib/hono"]);
  assert.deepEqual(naming(eagerImports), []);
});
