import assert from "node:assert/strict";
import { countOf, parsePolicy } from "../../../lib/bg/rollout/policy.ts";
import { defineDataset, defineTable } from "../../../mod.ts";
import { test } from "../../support/test.js";

test("the default policy", () => {
  assert.deepEqual(parsePolicy(true), { steps: [1, "25%"], bakeMs: 30_000, tolerance: "1%" });
  assert.equal(parsePolicy(false), undefined);
  assert.deepEqual(parsePolicy({ steps: [" 2.5 % "] }).steps, ["2.5%"]);
});

test("a policy that makes no sense is refused by name", () => {
  const CASES = [
    ["yes", /rollout/],
    [null, /rollout/],
    [{ step: [1] }, /"step"/],
    [{ steps: 1 }, /rollout\.steps/],
    [{ steps: [] }, /rollout\.steps/],
    [{ steps: Array.from({ length: 21 }, (_, i) => i + 1) }, /1 to 20 steps/],
    ...[0, "0%", -1, 0.25, NaN, "25", "101%", "x%", null].map((
      step,
    ) => [{ steps: [step] }, /steps\[0\]/]),
    [{ steps: [5, 2] }, /steps\[1\].*more than the step before/],
    [{ steps: ["50%", 3, "50%"] }, /steps\[2\]/],
    [{ steps: ["100%", 5] }, /no step after/],
    ...[0, -1, "soon", Infinity].map((bake) => [{ bake }, /rollout\.bake/]),
    ...[-1, 0.5, "100%", "some"].map((tolerance) => [{ tolerance }, /rollout\.tolerance/]),
  ];
  for (const [rollout, message] of CASES) {
    assert.throws(() => defineDataset("k", { rollout }), message, JSON.stringify(rollout));
    assert.throws(() => defineTable("k", { key: "id", rollout }), message);
  }
});

test("a share of the readers is exact", () => {
  assert.deepEqual(
    [countOf("7%", 100, Math.ceil), countOf("25%", 5, Math.ceil), countOf("1%", 199, Math.floor)],
    [7, 2, 1],
  );
});
