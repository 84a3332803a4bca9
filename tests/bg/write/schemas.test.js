import assert from "node:assert/strict";
import * as v from "valibot";
import { z } from "zod";
import { defineDataset, notModified, superjsonCodec } from "../../../mod.ts";
import { contract, ON_REQUEST } from "../../support/services.js";

const LIBRARIES = {
  Zod: {
    cents: z.number().transform((dollars) => dollars * 100),
    date: z.iso.datetime().transform((text) => new Date(text)),
    object: z.object,
    trimmed: z.string().trim(),
  },
  Valibot: {
    cents: v.pipe(v.number(), v.transform((dollars) => dollars * 100)),
    date: v.pipeAsync(v.string(), v.transformAsync((text) => Promise.resolve(new Date(text)))),
    object: v.objectAsync,
    trimmed: v.pipe(v.string(), v.trim()),
  },
};
const stored = async (bg, key) => (await bg.read(key).ready()).get();

for (const [library, { cents, date, object, trimmed }] of Object.entries(LIBRARIES)) {
  const at = "2026-01-02T03:04:05.000Z";
  const cases = {
    "a number": [cents, 12, 1200],
    "a field": [object({ price: cents }), { price: 12 }, { price: 1200 }],
    "text to a Date": [object({ price: cents, at: date }), { price: 12, at }, {
      price: 1200,
      at: new Date(at),
    }],
  };
  for (const [name, [schema, input, output]] of Object.entries(cases)) {
    contract(
      `${library} transforms ${name} once, for readers, previous and validate`,
      async (open) => {
        const { bg } = open();
        const seen = [];
        const mirror = await bg.load(
          defineDataset("k", { schema }),
          ({ previous }) => previous ? (seen.push(previous), previous) : input,
          { ...ON_REQUEST, validate: (next) => seen.push(next) > 0 },
        ).ready();
        const { version } = mirror.status();
        for (let i = 0; i < 2; i++) {
          assert.deepEqual(await bg.refresh("k"), { version, changed: false });
        }
        assert.deepEqual([mirror.get(), ...seen], [output, output, output, output]);
        assert.deepEqual(await stored(bg, "k"), input);
      },
    );
  }

  contract(
    `${library}: a schema that is stable stores its output, less what it strips`,
    async (open) => {
      const { bg } = open();
      const dataset = defineDataset("k", { schema: object({ name: trimmed }) });
      await bg.write(dataset, () => ({ name: " a ", secret() {} }), ON_REQUEST).refresh();
      assert.deepEqual(await stored(bg, "k"), { name: "a" });
    },
  );
}

contract("an error does not quote a value that the schema has transformed", async (open) => {
  const { bg } = open();
  const cases = [
    [v.pipe(v.string(), v.trim(), v.email()), " Secret "],
    [v.pipe(v.string(), v.toLowerCase(), v.email()), "SECRET"],
    [v.pipe(v.string(), v.transform(Number), v.maxValue(5)), "0950"],
  ];
  for (const [field, given] of cases) {
    const published = bg.publish(defineDataset("k", { schema: v.object({ field }) }), {
      field: given,
    });
    await assert.rejects(published, {
      code: "REJECTED",
      message: /value\.field: .*eceived "?…"?$/,
    });
  }
});

contract(
  "a transform may change its input in place, or give what cannot be encoded",
  async (open) => {
    const { bg } = open();
    class Price {}
    const schemas = [
      z.any().transform((row) => (row.cents *= 100, row)),
      z.any().transform(({ cents }) => Object.assign(new Price(), { cents: cents * 100 })),
    ];
    for (const [i, schema] of schemas.entries()) {
      const load = ({ previous }) => previous ?? { cents: 12 };
      const mirror = await bg.load(defineDataset(`k${i}`, { schema }), load, ON_REQUEST).ready();
      await mirror.refresh();
      assert.equal(mirror.get().cents, 1200);
    }
  },
);

contract("a writer does not publish what readers would refuse or misread", async (open) => {
  const { bg } = open();
  class Rows extends Array {}
  const write = (key, schema, value) =>
    bg.write(defineDataset(key, { schema }), () => value, ON_REQUEST).refresh();
  await assert.rejects(write("a", z.instanceof(Rows), new Rows()), {
    code: "REJECTED",
    message: /Readers would refuse/,
  });
  await assert.rejects(write("b", z.object({ n: LIBRARIES.Zod.cents }), { n: 1, method() {} }), {
    code: "UNENCODABLE",
    message: /value\.method.*the input that is stored/,
  });
  assert.deepEqual((await bg.status()).map(({ state }) => state), ["empty", "empty"]);
});

contract("notModified renews the age without decoding, encoding or validating", async (open) => {
  const { bg } = open();
  let calls = 0;
  const inner = superjsonCodec();
  const counted = (method) => (...args) => (calls++, inner[method](...args));
  const codec = { name: "counted", encode: counted("encode"), decode: counted("decode") };
  for (const schema of [undefined, z.object({ at: z.date() })]) {
    let result = notModified;
    const key = schema ? "checked" : "plain";
    const options = { ...ON_REQUEST, validate: () => ++calls > 0 };
    const writer = bg.write(defineDataset(key, { codec, schema }), () => result, options);
    await assert.rejects(writer.refresh(), { code: "NOT_FOUND", message: /none yet/ });
    result = { at: new Date(1) };
    const { version } = await writer.refresh();
    result = notModified;
    await writer.refresh();
    const status = async () => (await bg.status()).find((each) => each.key === key);
    const [before, callsBefore] = [await status(), calls];
    while ((await status()).confirmedAt === before.confirmedAt) {
      assert.deepEqual(await writer.refresh(), { version, changed: false });
    }
    assert.equal(calls, callsBefore);
  }
});

contract("a loader that gives undefined publishes it, with a warning", async (open) => {
  const { bg, warnings } = open();
  let body = { data: 1 };
  const mirror = await bg.load("k", () => body.data, ON_REQUEST).ready();
  assert.deepEqual(warnings, []);
  body = { error: "quota" };
  await mirror.refresh();
  assert.equal(mirror.get(), undefined);
  assert.match(warnings.join(), /"k" gave undefined.*validate: \(value\) => value !== undefined/);
});

contract(
  "previous is not transformed again when it is kept for later, and refused if changed",
  async (open) => {
    const { bg } = open();
    const schema = z.object({ price: LIBRARIES.Zod.cents, at: z.coerce.date() });
    let load = () => ({ price: 12, at: 5 });
    const mirror = await bg.load(defineDataset("k", { schema }), (given) => load(given), ON_REQUEST)
      .ready();
    let kept;
    load = ({ previous }) => kept ??= previous;
    await mirror.refresh();
    load = () => kept;
    await mirror.refresh();
    kept.at.setTime(6);
    await assert.rejects(mirror.refresh(), { code: "REJECTED", message: /a second time/ });
    assert.deepEqual(mirror.get(), { price: 1200, at: new Date(5) });
  },
);

contract("a schema that generates values still publishes, with a warning", async (open) => {
  const { bg, warnings } = open();
  const schema = z.object({ id: z.number() }).transform((row) => ({ ...row, seen: Math.random() }));
  for (const [key, input] of Object.entries({ plain: { id: 1 }, entity: { id: 1, save() {} } })) {
    const mirror = await bg.load(defineDataset(key, { schema }), () => input, ON_REQUEST).ready();
    assert.equal(mirror.get().id, 1);
    assert.match(warnings.at(-1), new RegExp(`"${key}": The schema gives another output`));
  }
});
