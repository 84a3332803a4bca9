import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { internalsOf } from "../../lib/service/internals.ts";
import { changes, defineTable } from "../../mod.ts";
import { openPage } from "../support/browser.js";
import { output, root } from "../support/process.js";
import { open } from "../support/services.js";
import { test } from "../support/test.js";

async function bundle(scope) {
  const [outfile, metafile] = ["reader.js", "meta.json"].map((name) =>
    join(scope.directory(), name)
  );
  await output(scope, [
    "esbuild",
    "tests/package/portable_reader.js",
    "--bundle",
    "--platform=browser",
    `--outfile=${outfile}`,
    `--metafile=${metafile}`,
  ], { cwd: root });
  const { inputs } = JSON.parse(readFileSync(metafile, "utf8"));
  return { code: readFileSync(outfile, "utf8"), files: Object.keys(inputs) };
}

async function storedBytesOf(service, id) {
  const { datasets } = internalsOf(service).backend;
  const [{ version }] = await service.bg.history(id);
  const stored = { record: await datasets.read(id), [version]: await datasets.fetch(id, version) };
  for (const segment of await datasets.parts.list(id)) {
    const [count] = await datasets.parts.count(id, [segment]);
    for (let i = 0; i < count; i++) {
      stored[`${segment}.${i}`] = await datasets.parts.get(id, segment, i);
    }
  }
  return Object.fromEntries(Object.entries(stored).map(([name, bytes]) => [name, [...bytes]]));
}

test("the mirror, tables and decoding bundle for a browser, with no backend, encoder or croner", async (scope) => {
  const { files } = await bundle(scope);
  for (
    const file of [
      "lib/bg/read/mirror.ts",
      "lib/table/paged_table.ts",
      "lib/codec/superjson/decoder.ts",
    ]
  ) {
    assert.ok(files.includes(file), file);
  }
  const unwanted =
    /^node:|croner|ioredis|lib\/(backend|bg\/write)\/|lib\/codec\/(.*encoder|serializer|compression)/;
  assert.deepEqual(files.filter((file) => unwanted.test(file)), []);
});

test("in Chromium, that bundle reads a large rich value and a table", async (scope) => {
  const { service, bg } = open(scope);
  const rows = Array.from(
    { length: 30_000 },
    (_, id) => ({ id, name: `Zürich ${id}`, at: new Date(id) }),
  );
  const table = defineTable("table", { key: "id" });
  await bg.publish("value", new Map([["rows", rows], ["bytes", new Uint8Array([1, 255])]]));
  await bg.publish(table, rows);
  await bg.publish(table, changes({ remove: [0] }));

  const { page } = await openPage(scope, "about:blank");
  await page.addScriptTag({ content: (await bundle(scope)).code });
  const seen = await page.evaluate(
    async ([value, table]) => {
      const [map, rows] = [
        await read("value", JSON.parse(value)),
        await read("table", JSON.parse(table)),
      ];
      return [map.get("rows").at(-1), [...map.get("bytes")], rows.size, rows.get(7)];
    },
    await Promise.all(
      ["value", "table"].map((id) => storedBytesOf(service, id).then(JSON.stringify)),
    ),
  );
  assert.deepEqual(seen, [rows.at(-1), [1, 255], rows.length - 1, rows[7]]);
}, { needs: "chromium" });
