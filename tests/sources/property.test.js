// Seeded: random rows are written as a file, which is then split or cut at every byte.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { csv, ndjson } from "../../lib/formats/mod.ts";
import { scanJson } from "../../lib/sources/json_scan.ts";
import { read } from "../support/sources.js";
import { test } from "../support/test.js";

const text = fc.string({ unit: fc.constantFrom(...'ab ,;|\t"#\r\né€😀'), maxLength: 8 });
const rows = fc.array(
  fc.record({ n: fc.integer(), a: text, b: text }, { noNullPrototype: true }),
  { minLength: 1, maxLength: 4 },
);
const dialect = fc.record({
  separator: fc.constantFrom(",", ";", "\t", "|"),
  end: fc.constantFrom("\n", "\r\n", "\r"),
  padding: fc.constantFrom("", " "),
  encoding: fc.constantFrom("utf8", "utf16le"),
  // Enough to end the sample that the layout is found in, so that the rest really streams.
  lead: fc.constantFrom(0, 0, 0, 120),
});
const format = csv({ columns: { n: "integer", a: "text", b: "text" }, totals: "keep" });

function write(rows, { separator, end, padding, encoding }) {
  const quote = (cell) =>
    /^\s|\s$|["\r\n]/.test(cell) || cell.includes(separator)
      ? `"${cell.replaceAll('"', '""')}"`
      : cell;
  const lines = [["a", "n", "b"], ...rows.map(({ n, a, b }) => [a, String(n), b])];
  return Buffer.from(
    `\ufeff${
      lines.map((cells) =>
        cells.map((cell) => padding + quote(cell) + padding).join(separator) + end
      ).join("")
    }`,
    encoding,
  );
}

test("CSV gives the same rows wherever its stream is split", async () => {
  await fc.assert(
    fc.asyncProperty(rows, dialect, async (last, dialect) => {
      const lead = Array.from(
        { length: dialect.lead },
        (_, n) => ({ n, a: "x".repeat(150), b: "" }),
      );
      const all = [...lead, ...last];
      const bytes = write(all, dialect);
      for (let at = lead.length && write(lead, dialect).length; at <= bytes.length; at++) {
        assert.deepEqual(await read(format, bytes.subarray(0, at), bytes.subarray(at)), all);
      }
    }),
    { seed: 1, numRuns: 150 },
  );
});

test("a gzip file that is cut at any byte gives no rows", async () => {
  await fc.assert(
    fc.asyncProperty(rows, dialect, async (rows, dialect) => {
      const files = [[format, write(rows, dialect)], [
        ndjson(),
        rows.map((row) => JSON.stringify(row)).join("\n"),
      ]];
      for (const [parse, content] of files) {
        const bytes = gzipSync(content);
        assert.deepEqual(await read(parse, ...[...bytes].map((byte) => [byte])), rows);
        for (let at = 0; at < bytes.length; at++) {
          await assert.rejects(read(parse, bytes.subarray(0, at)), { code: "LOAD_FAILED" });
        }
      }
    }),
    { seed: 2, numRuns: 15 },
  );
});

test("the JSON scanner finds an error exactly where JSON.parse does", () => {
  const mark = fc.constantFrom(...'{}[],:"\\ 0-.e\n', "");
  fc.assert(
    fc.property(fc.json(), fc.nat(), mark, (json, at, mark) => {
      const text = json.slice(0, at % json.length) + mark + json.slice(at % json.length + 1);
      assert.equal(scanJson(json), undefined);
      if (scanJson(text) === undefined) JSON.parse(text);
      else assert.throws(() => JSON.parse(text), SyntaxError);
    }),
    { seed: 3, numRuns: 3000 },
  );
});
