import assert from "node:assert/strict";
import { z } from "zod";
import { defineDataset } from "../../../mod.ts";
import { contract, ON_REQUEST } from "../../support/services.js";
import { failureOf, until } from "../../support/test.js";

contract("only true from validate publishes", async (open) => {
  const { bg } = open();
  let rows = Array(10_000).fill(0);
  let validate = () => true;
  const writer = bg.write("rows", () => rows, {
    ...ON_REQUEST,
    validate: (...args) => validate(...args),
  });
  const old = await bg.read("rows").ready();

  rows = [];
  validate = (next, previous) => Promise.resolve(`${previous.length} rows became ${next.length}`);
  await assert.rejects(writer.refresh(), { code: "REJECTED", message: /10000 rows became 0/ });
  for (validate of [() => false, () => 1, () => undefined, () => assert.fail()]) {
    await assert.rejects(bg.refresh("rows"), { code: "REJECTED" });
  }
  assert.equal(old.get().length, 10_000);
  assert.equal((await bg.read("rows").ready()).get().length, 10_000);
  assert.equal((await bg.history("rows")).length, 1);
});

contract("a schema guards the writer, and each reader on its own", async (open) => {
  const { bg } = open();
  const loose = defineDataset("k", {
    schema: z.object({ n: z.coerce.number(), tag: z.string().default("x") }),
  });
  const strict = defineDataset("k", { schema: z.object({ n: z.number().max(5) }) });
  let value = { n: "1", extra: true };
  const writer = bg.write(loose, () => value, ON_REQUEST);
  const [plain, picky] = await Promise.all([bg.read("k").ready(), bg.read(strict).ready()]);
  assert.deepEqual(plain.get(), { n: 1, tag: "x" });

  value = { n: "secret-value" };
  const error = await failureOf(writer.refresh());
  assert.match(error.message, /value\.n/);
  assert.doesNotMatch(error.message, /secret-value/);

  value = { n: 9 };
  await writer.refresh();
  assert.deepEqual([plain.get().n, picky.get().n, picky.status().error.code], [9, 1, "REJECTED"]);
  const late = await bg.read(strict).ready();
  assert.deepEqual([late.get().n, late.status().error.code], [1, "REJECTED"]);
});

contract("schema versions keep separate data, and a bare key must be unambiguous", async (open) => {
  const { bg } = open();
  const [v1, v2] = [1, "2"].map((schemaVersion) => defineDataset("k", { schemaVersion }));
  const one = await bg.load(v1, () => "one", ON_REQUEST).ready();
  assert.equal((await bg.history("k")).length, 1);
  const two = await bg.load(v2, () => "two", ON_REQUEST).ready();

  await assert.rejects(bg.pause("k"), { code: "AMBIGUOUS", message: /"1", "2"/ });
  await bg.pause(v2);
  assert.deepEqual([one.get(), two.get(), bg.read("k").get()], ["one", "two", undefined]);
  assert.deepEqual((await bg.status()).map((s) => [s.schemaVersion, s.paused]), [["1", false], [
    "2",
    true,
  ]]);
});

contract("a pin outlives the history while loads go on behind it", async (open) => {
  const { bg } = open();
  let count = 0;
  const writer = bg.write("k", () => ++count, { ...ON_REQUEST, history: 1 });
  const mirror = await bg.read("k").ready();
  const { version: first, confirmedAt } = mirror.status();
  const { version: second } = await writer.refresh();
  assert.deepEqual((await bg.history("k")).map(({ version }) => version), [second, first]);

  await bg.pin("k", first);
  for (let i = 0; i < 3; i++) await writer.refresh();
  assert.deepEqual([mirror.get(), mirror.status().pinned, mirror.status().confirmedAt], [
    1,
    true,
    confirmedAt,
  ]);
  assert.equal((await bg.read("k").ready()).get(), 1);
  assert.equal((await bg.history("k")).at(-1).version, first);
  const [status] = await bg.status();
  assert.ok(status.pinned && status.version === first && status.latestVersion > second);
  await assert.rejects(bg.pin("k", second), { code: "NOT_FOUND" });

  await bg.unpin("k");
  assert.deepEqual([mirror.get(), mirror.status().pinned, mirror.status().version], [
    5,
    false,
    status.latestVersion,
  ]);
  assert.equal((await bg.history("k")).length, 2);
});

contract("a pause stops ticks but not a refresh", async (open) => {
  const { bg, events } = open();
  const loads = (key) => events("load:start").filter((event) => event.key === key).length;
  for (const key of ["paused", "clock"]) bg.write(key, () => Math.random(), { every: "100ms" });
  await bg.pause("paused");
  await bg.refresh("paused");
  const [before, ticks] = [loads("paused"), loads("clock")];
  await until(() => loads("clock") > ticks + 5);
  assert.equal(loads("paused"), before);
  assert.equal((await bg.status())[1].nextRunAt, undefined);
  await bg.resume("paused");
  await until(() => loads("paused") > before + 1);
});

contract("remove is refused while a writer lives, and mirrors keep their value", async (open) => {
  const { bg } = open();
  const writer = bg.write("k", () => "kept", { every: "1h" });
  const mirror = await bg.read("k").ready();
  await bg.pin("k", mirror.status().version);
  await assert.rejects(bg.remove("k"), { code: "IN_USE" });
  await writer.close();
  await bg.remove("k");
  await mirror.refresh();
  assert.equal(mirror.get(), "kept");
  assert.deepEqual(await bg.status(), []);
  for (const call of [bg.history, bg.pause, bg.unpin, bg.remove]) {
    await assert.rejects(call("k"), { code: "NOT_FOUND" });
    await assert.rejects(call(defineDataset("k")), { code: "NOT_FOUND" });
  }
  await bg.write("k", () => "anew", ON_REQUEST).refresh();
  assert.equal(mirror.get(), "anew");
});
