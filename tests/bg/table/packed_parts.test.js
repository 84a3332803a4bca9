// The packed format by itself: what goes in comes out, and a false part is refused.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import fc from "fast-check";
import { Pacer } from "../../../lib/base/pacer.ts";
import { defaultCodec, Serializer } from "../../../lib/codec/serializer.ts";
import { packPart } from "../../../lib/table/packed/packer.ts";
import { openPart } from "../../../lib/table/packed/part.ts";
import { PackedRows } from "../../../lib/table/packed/rows.ts";
import { startAgent } from "../../support/agent.js";
import { SAME } from "../../support/process.js";
import { test } from "../../support/test.js";
import { anyValue } from "../../support/values.js";

const serializer = new Serializer(defaultCodec, 1e8);
const encoded = (value) => Buffer.from(serializer.encode(value)).toString();
const pack = (rows, keyOf = (_, i) => i) =>
  packPart("", rows.map((row, i) => ({ key: keyOf(row, i), row, hash: i, length: 1 })), serializer);

async function open(plain, freeze = false) {
  const decode = (bytes) => serializer.decode(bytes);
  return PackedRows.of("id", [await openPart(plain, { decode, freeze, pacer: new Pacer() })]);
}

/** The encoded form tells apart all that G6 does, and the order of fields too. */
async function assertReadsBack(rows, keyOf = (_, i) => i) {
  const packed = await open(await pack(rows, keyOf));
  for (const [i, row] of rows.entries()) {
    assert.equal(encoded(packed.rowAt(packed.find(keyOf(row, i)))), encoded(row));
  }
}

const leaf = fc.oneof(
  fc.integer(),
  fc.maxSafeInteger(),
  fc.integer().map((n) => n / 1000),
  fc.string({ unit: fc.constantFrom("a", "é", "\x80", "ÿ", "Ā", "\ud800", "😀", "\0", "\n") }),
  fc.constantFrom(undefined, null, true, false, -0, NaN, 2 ** 53, 1e-7, 0.1 + 0.2, {}, []),
  fc.bigInt(),
  fc.date({ noInvalidDate: true }),
);

test("ragged rows read back exactly", () => {
  const field = fc.constantFrom("a", "b", "c", "__proto__", "constructor", "1", "");
  const { value } = fc.letrec((tie) => ({
    value: fc.oneof(
      { depthSize: "small" },
      leaf,
      anyValue,
      fc.array(tie("value"), { maxLength: 3 }),
      tie("object"),
    ),
    object: fc.array(fc.tuple(field, tie("value")), { maxLength: 4 }).map(Object.fromEntries),
  }));
  return fc.assert(
    fc.asyncProperty(fc.array(value, { minLength: 1, maxLength: 40 }), assertReadsBack),
    { seed: 1, numRuns: 500 },
  );
});

test("a column of any two numbers reads back exactly", () => {
  const number = fc.oneof(fc.double(), fc.maxSafeInteger(), fc.integer().map((n) => n / 1e5));
  return fc.assert(fc.asyncProperty(fc.tuple(number, number), assertReadsBack), {
    seed: 1,
    numRuns: 3000,
    examples: [[[0, -0]], [[0, 2 ** 32]], [[1, 2 ** 32]], [[-(2 ** 53) + 1, 2 ** 53 - 1]]],
  });
});

test("rare shapes, deep nesting and keys of every kind read back", async () => {
  const deep = Array.from({ length: 30 }).reduce((inner) => ({ inner: [inner] }), 1);
  const rows = Array.from({ length: 5000 }, (_, i) => ({ id: i % 2 ? `${i}` : i / 4, deep }));
  for (let i = 0; i < 5000; i += 9) rows[i][`only${i}`] = i;
  await assertReadsBack(rows, ({ id }) => id);
  await assertReadsBack(rows, ({ id }) => `${id}:${typeof id}`);
  const zero = await open(await pack([{ id: -0 }], ({ id }) => id));
  assert.deepEqual([zero.find(0), zero.find(-0), zero.find("0"), zero.keyAt(0)], [0, 0, -1, 0]);
});

test("regular rows take a few bytes each, though one among them is odd", async () => {
  const rows = Array.from({ length: 10_000 }, (_, id) => ({
    id,
    price: id % 1000 / 100,
    brand: `brand number ${id % 50}`,
    at: new Date(1.7e12 + id),
  }));
  rows[5] = { id: 5, odd: new Map() };
  // 8 for the hash, 1 for the length, 1 for the shape, and 7 for the fields.
  assert.ok((await pack(rows, ({ id }) => id)).length < 17.5 * rows.length);
});

const SAMPLE = Array.from({ length: 6 }, (_, id) => ({
  id,
  name: id % 2 ? "Zoë" : "Łódź",
  tags: [[id], [], [1.5, null, {}]],
  ...id % 3 ? { big: 5n, at: new Date(id) } : { set: new Set([id]) },
}));

test("a part with a false length, code or count is DAMAGED", async () => {
  const part = (header, ...body) =>
    Buffer.concat([
      Buffer.from(`${JSON.stringify({ table: "", rows: 1, key: ["number", 0, 1], ...header })}\n`),
      Buffer.from([1, 0, 1, 0, ...body, 1, 7]),
    ]);
  const [flag, huge] = [["flag"], [4, 255, 255, 255, 255]];
  assert.equal((await open(part({ form: flag }, 1, 3))).rowAt(0), true);
  for (
    const bytes of [
      part({ form: flag }, 1, 5),
      part({ form: flag }, 3, 0),
      part({ form: flag }, 1, 3, 0),
      part({ form: flag, rows: 2 ** 40 }, 1, 3),
      part({ form: flag, key: "missing" }, 1, 3).subarray(0, -2),
      part({ form: ["list", flag] }, ...huge, 1, 0),
      part({ form: ["list", ["object", [], []]] }, ...huge),
      part({ form: ["list", ["mixed", []]] }, ...huge),
      part({ form: ["text", 1, 0] }, 1, 1, 1, 1, 1, 97, 1, 1),
      part({ form: ["text", 1, 0] }, 1, 0, ...huge, 1, 97, 1, 1),
      part({ form: ["text", 2 ** 31, 0] }, 1, 0),
      part({ form: ["bigint", 1, 0] }, 1, 0, 1, 1, 1, 97, 1, 1),
      part({ form: ["encoded"] }, ...huge, 1, 49),
      part({ form: ["mixed", [flag]] }, 1, 1, 1, 0),
      part({ form: ["object", ["a", "a"], [flag, flag]] }, 1, 0, 1, 0),
      part({ form: ["later"] }, 1, 0),
      await pack([1, 2], () => "twice"),
    ]
  ) await assert.rejects(open(bytes), { code: "DAMAGED" }, String(bytes));
});

test("a garbled part is refused or can be read, in little time and memory", async (scope) => {
  const agent = await startAgent(scope, SAME);
  const result = await agent.run(async (context, sample) => {
    const [{ openPart }, { PackedRows }, { Pacer }, { defaultCodec, Serializer }, { generator }] =
      await Promise.all([
        "../../lib/table/packed/part.ts",
        "../../lib/table/packed/rows.ts",
        "../../lib/base/pacer.ts",
        "../../lib/codec/serializer.ts",
        "./random.js",
      ].map(context.import));
    const { Buffer, process } = globalThis;
    const [random, serializer] = [generator(1), new Serializer(defaultCodec, 1e6)];
    const options = { decode: (bytes) => serializer.decode(bytes), pacer: new Pacer() };
    const pieces = ["", "\xff\xff\xff\xff", "\x04", "\x08", "\0", "999999999", "-1", "[]", "null"];
    const result = { codes: {}, cpuMs: 0, megabytes: 0 };
    const rss = process.memoryUsage().rss;
    for (let run = 0; run < 20_000; run++) {
      let text = sample;
      for (let edits = 1 + run % 3; edits > 0; edits--) {
        const at = Math.floor(random() * text.length);
        const put = random() < 0.5 ? random.pick(pieces) : String.fromCharCode(256 * random());
        text = text.slice(0, at) + put + text.slice(at + random.pick([0, 1, 1, put.length]));
      }
      const before = process.cpuUsage();
      const code = await openPart(Buffer.from(text, "latin1"), options)
        .then((part) => PackedRows.of("id", [part]))
        .then((rows) => {
          for (let at = 0; at < rows.size; at++) rows.rowAt(rows.find(rows.keyAt(at)));
          return "read";
        }, (error) => error.code ?? error.stack);
      result.codes[code] = (result.codes[code] ?? 0) + 1;
      result.cpuMs = Math.max(result.cpuMs, process.cpuUsage(before).user / 1000);
      if (run % 16 > 0) continue;
      result.megabytes = Math.max(result.megabytes, (process.memoryUsage().rss - rss) / 1e6);
    }
    return result;
  }, Buffer.from(await pack(SAMPLE, ({ id }) => id)).toString("latin1"));
  assert.deepEqual(Object.keys(result.codes).sort(), ["DAMAGED", "UNSUPPORTED", "read"]);
  assert.ok(result.cpuMs < 2000 && result.megabytes < 300, JSON.stringify(result));
});
