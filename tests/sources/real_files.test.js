import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import Papa from "papaparse";
import { csv } from "../../lib/formats/mod.ts";
import { root } from "../support/process.js";
import { behindUrl } from "../support/sources.js";
import { test } from "../support/test.js";

test("the IPv6 ranges of @ip-location-db/asn, gzipped, with 128-bit numbers", async (scope) => {
  const text = readFileSync(
    join(root, "node_modules/@ip-location-db/asn/asn-ipv6-num.csv"),
    "utf8",
  );
  const columns = { start: "bigint", end: "bigint", asn: "integer", name: "text" };
  const { load } = await behindUrl(scope, { parse: csv({ header: false, columns }) });
  const rows = await load({ body: gzipSync(text, { level: 1 }) });
  const expected = Papa.parse(text.trimEnd()).data;
  assert.equal(rows.length, expected.length);
  const differing = rows.filter((row, i) =>
    Object.values(row).some((value, j) => String(value).trim() !== expected[i][j].trim())
  );
  assert.deepEqual(differing, []);
});
