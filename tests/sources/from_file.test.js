import assert from "node:assert/strict";
import { appendFileSync, renameSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { gzipSync } from "node:zlib";
import { csv } from "../../lib/formats/mod.ts";
import { defineTable, fromFile } from "../../mod.ts";
import { open } from "../support/services.js";
import { MANUAL, mountConfigMap } from "../support/sources.js";
import { test } from "../support/test.js";

test("a file is read again only when it has changed, even to the same size and mtime", async (scope) => {
  const path = join(scope.directory(), "a b#ü.json");
  const save = (text) => (writeFileSync(path, text), utimesSync(path, 1000, 1000));
  let parsed = 0;
  const parse = (response) => (parsed++, response.json());
  const mirror = open(scope).bg.load("k", fromFile(pathToFileURL(path), { parse }), MANUAL);
  for (const n of [1, 2, 3]) {
    save(`${n}`);
    await mirror.refresh();
    await mirror.refresh();
    assert.deepEqual([mirror.get(), parsed], [n, n]);
  }
});

test("a swapped symlink is followed, as in a mounted ConfigMap", async (scope) => {
  const directory = scope.directory();
  const mirror = open(scope).bg.load("k", fromFile(join(directory, "a")), MANUAL);
  for (const n of [1, 2]) {
    mountConfigMap(directory, "a", gzipSync(`${n}`));
    await mirror.refresh();
    assert.equal(mirror.get(), n);
  }
});

test("a file that changes while it is read publishes nothing, and one that is replaced is whole", async (scope) => {
  const path = join(scope.directory(), "a.csv");
  const text = `id\n${Array.from({ length: 50_000 }, (_, i) => `row-${i}`).join("\n")}\n`;
  let meanwhile;
  const key = ({ id }) => (id === "row-0" && meanwhile?.(), meanwhile = undefined, id);
  const mirror = open(scope).bg.load(
    defineTable("t", { key }),
    fromFile(path, { parse: csv() }),
    MANUAL,
  );
  writeFileSync(path, text);
  meanwhile = () => appendFileSync(path, "more\n");
  await assert.rejects(mirror.refresh(), /changed while it was read/);
  assert.equal(mirror.get(), undefined);

  meanwhile = () => (writeFileSync(`${path}.new`, "id\nonly"), renameSync(`${path}.new`, path));
  await mirror.refresh();
  assert.equal(mirror.get().size, 50_001);
  await mirror.refresh();
  assert.equal(mirror.get().size, 1);
});

test("what cannot be read is named", async (scope) => {
  const directory = scope.directory();
  writeFileSync(join(directory, "empty"), "");
  const { bg } = open(scope);
  const CASES = { missing: /no such file/, empty: /is empty/, ".": /not a regular file/ };
  for (const [name, message] of Object.entries(CASES)) {
    await assert.rejects(
      bg.write(`k${name}`, fromFile(join(directory, name)), MANUAL).refresh(),
      message,
    );
  }
  assert.throws(() => fromFile("https://me:SECRET@127.0.0.1/a"), /^(?!.*SECRET).*fromUrl/);
  for (const path of ["", 1, undefined]) assert.throws(() => fromFile(path), /path of fromFile/);
  for (
    const options of [{ entry: "" }, { encoding: "klingon" }, { maxBytes: "1MB" }, {
      largeIntegers: true,
    }, { headers: {} }]
  ) {
    assert.throws(() => fromFile("a", options), new RegExp(Object.keys(options)[0]));
  }
});
