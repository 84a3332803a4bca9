import assert from "node:assert/strict";
import { test } from "../support/test.js";
import { check } from "./checker.js";
import { runRolloutChaos } from "./rollouts.js";
import { runChaos } from "./run.js";

test("a short chaos run breaks no guarantee", async (scope) => {
  const { log, violations } = await runChaos(scope, { seed: 1, minutes: 0.3 });
  assert.deepEqual(violations, []);
  assert.ok(new Set(log.filter(({ type }) => type === "read").map(({ id }) => id)).size > 2);

  const wins = log.filter(({ type }) => type === "won");
  const isCaught = (win) =>
    check([...log, { ...win, process: "forger" }]).some((text) => text.includes("forger"));
  assert.ok(wins.length > 10 && wins.every(({ token }) => token));
  assert.ok(
    wins.filter(isCaught).length >= 0.9 * wins.length,
    `${wins.filter(isCaught).length} of ${wins.length}`,
  );
}, { timeout: 240_000 });

test("the checker catches a build without the fence", async (scope) => {
  const { violations } = await runChaos(scope, {
    seed: 1,
    minutes: 2,
    without: "fence",
    faults: ["lose the leases"],
  });
  assert.match(violations[0], /past the fence/);
}, { timeout: 240_000 });

test("poison goes no further than its step, and good data lands", async (scope) => {
  const { log, violations } = await runRolloutChaos(scope, { seed: 1, minutes: 0.3 });
  assert.deepEqual(violations, []);
  assert.ok(log.filter(({ type }) => type === "landed").length >= 2);
}, { timeout: 240_000 });

test("the checker catches a build whose steps do not wait for their readers", async (scope) => {
  const { violations } = await runRolloutChaos(scope, {
    seed: 1,
    minutes: 2,
    without: "bake",
    faults: ["cut connections"],
  });
  assert.match(violations[0], /^G15/);
}, { timeout: 240_000 });

test("the checker catches each kind of bad read, and slow healing", () => {
  const load = (id, valid = true) => ({ type: "began", id, valid });
  const read = (id, version) => ({ type: "read", id, version });
  const codes = (...log) =>
    check([load("a"), load("b"), load("bad", false), ...log]).map((text) => text.split(":")[0]);
  assert.deepEqual(codes(read(), read("a", 1), read("b", 2)), []);
  assert.deepEqual(codes({ type: "read", error: {} }), ["G1"]);
  assert.deepEqual(codes(read("a", 1), read()), ["G2"]);
  assert.deepEqual(codes(read("b", 2), read("a", 1)), ["G3"]);
  assert.deepEqual(codes({ type: "healed", ms: 2, boundMs: 1 }), ["G4"]);
  assert.deepEqual(codes({ type: "gap" }, { type: "lag", ms: 2, boundMs: 1 }), ["G3", "G17"]);
  assert.deepEqual(codes(read("bad", 1)), ["G5"]);
  assert.deepEqual(codes({ ...load("c"), previous: "a", checkpoint: "b" }), ["Checkpoint"]);
  assert.deepEqual(codes({ type: "listed", ids: ["a", "b", "b"] }), ["Publish"]);
  assert.deepEqual(codes({ ...read("a", 1), torn: true }), ["G6"]);
  assert.deepEqual(codes({ type: "half a change" }), ["G6"]);
  const call = { type: "called", key: 0, from: 9, value: { key: 0, loadedFrom: 1 } };
  assert.deepEqual(codes(call, { type: "invalidated", key: 0, from: 2, at: 3 }, call), ["G10"]);
  assert.deepEqual(codes({ type: "called", error: {} }), ["G11"]);
  assert.deepEqual(codes({ type: "read back", written: 2, values: [2, 1] }), ["Set"]);
  const won = { type: "won", slot: 1, from: 1, at: 2, token: "a" };
  assert.deepEqual(codes(won, won), ["ifAbsent"]);
  assert.deepEqual(codes(won, { ...won, token: "b" }), []);
  const restore = (at) => [{ type: "restoring", at }, { type: "lost", from: at, at: at + 1 }];
  assert.deepEqual(codes(won, ...restore(1), won), []);
  assert.deepEqual(codes(...restore(-8000), won, won), ["ifAbsent"]);
});
