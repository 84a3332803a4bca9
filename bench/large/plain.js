// Plain datasets of 26 MB: what a reader feels, and what encoding costs.
import { Buffer } from "node:buffer";
import process from "node:process";
import { createService, superjsonCodec } from "../../dist/mod.js";
import { cities, parseTime, watched } from "../support/cities.js";
import { fromCopy, say } from "../support/copy.js";
import { elapsed, interleave, redis, report, role, roleArgs } from "../support/measure.js";
import { unpackRelease } from "../../tests/support/release.js";
import { Scope } from "../../tests/support/test.js";

if (role) {
  const [key, entry] = roleArgs;
  const { bg } = (entry ? (await import(entry)).createService : createService)({ redis });
  await bg.read("small").ready();
  say(await watched(() => bg.read(key).ready()));
  process.exit(0);
}

const [plain, dated] = [cities({ dates: false }), cities()];
const byId = new Map(plain.map((row) => [row.cityId, row]));
const nest = (rows) =>
  rows.length < 8
    ? rows
    : { a: nest(rows.slice(0, rows.length >> 1)), b: [nest(rows.slice(rows.length >> 1))] };
const { bg } = createService({ redis });
await bg.publish("small", 1);

const VALUES = {
  "flat JSON": plain,
  "nested JSON": nest(plain),
  "rows with Dates": dated,
  "rows in a Map": byId,
};
for (const [name, value] of Object.entries(VALUES)) {
  await bg.publish(name, value);
  const stalls = [];
  for (let i = 0; i < 3; i++) stalls.push((await fromCopy("reader", name)).stall);
  report(`Reader's longest stall, ${name}`, "ms", {
    lastgood: stalls,
    "a parse": await parseTime(value === dated ? dated : plain, 3),
  });
}

await Scope.run(async (scope) => {
  const released = `${await unpackRelease(scope, "0.1.0", "mod.ts", "lib", "jobs")}/mod.ts`;
  const time = (...entry) => async () => (await fromCopy("reader", "flat JSON", ...entry)).time;
  report(
    "Reader's total time, flat JSON",
    "ms",
    await interleave({ lastgood: time(), "0.1.0": time(released) }, { rounds: 5, warmUp: 0 }),
  );
});

const codec = superjsonCodec();
const encode = (value) => () => elapsed(() => codec.encode(value, { maxBytes: 2 ** 30 }));
const { dates, stringify, alone, ...others } = await interleave({
  dates: encode(dated),
  stringify: () => elapsed(() => Buffer.from(JSON.stringify(dated))),
  alone: encode(plain),
  "beside one Date": encode({ rows: plain, at: new Date() }),
  "in a Map": encode(byId),
}, { rounds: 5, warmUp: 1 });
report("Encoding rows with Dates", "ms", { lastgood: dates, "JSON.stringify": stringify });
for (const [name, lastgood] of Object.entries(others)) {
  report(`Encoding plain rows ${name}`, "ms", { lastgood, "the rows alone": alone });
}
process.exit(0);
