import assert from "node:assert/strict";
import { isInvited, rankOf } from "../../../lib/bg/record/rollout.ts";
import { nextStep } from "../../../lib/bg/rollout/next_step.ts";
import { test } from "../../support/test.js";

const BEGAN = 100_000;
const entry = (version) => ({ version, stamp: version, hash: `h${version}` });
const ROLLOUT = {
  ...{ id: BEGAN, version: 2, steps: [1, "50%"], bakeMs: 5000, tolerance: 0 },
  ...{ step: 0, stepAt: BEGAN, silentMs: 3000, dueAt: Infinity },
};
const holding = (pin, more) => ({
  latest: entry(2),
  pin: { entry: entry(1), isAutomatic: true, ...pin },
  ...more,
});
const running = (rollout, more) => holding({ rollout: { ...ROLLOUT, ...rollout } }, more);
const filled = (rollout) => running({ size: 1, ...rollout });

// Times are in ms since the roll-out began.
let readers = 0;
const idle = (seen = 0, more) => ({
  reader: `r${++readers}`,
  joinedAt: 0,
  seenAt: BEGAN + seen,
  ...more,
});
const trying = (seen, trial, more) =>
  idle(seen, {
    trial: { id: BEGAN, invitedAt: BEGAN, heldAt: BEGAN, round: 0, ...trial },
    ...more,
  });
const failed = () => trying(0, { failure: "no" });
const left = (round) => trying(10, { round }, { hasLeft: true });
const newcomer = (seen) => idle(seen, { joinedAt: BEGAN + seen });
const several = (count, make) => Array.from({ length: count }, () => make());
const invitation = { at: BEGAN, count: 1 };

// deno-fmt-ignore
const CASES = [
  ["no roll-out", { latest: entry(2) }, [], 0, "idle"],
  ["an operator's pin", { latest: entry(2), pin: { entry: entry(1) } }, [], 0, "idle"],
  ["halted content", holding({ blocked: ["h2"] }), [], 0, "idle"],
  ["other content after a halt", holding({ blocked: ["h9"] }), [], 0, "settle"],
  ["the same, after several halts", holding({ halt: { retryAt: BEGAN + 1 } }), [], 0, "wait"],
  ["Redis was restored", running({}, { restored: { stamp: BEGAN + 1 } }), [], 2, "restart"],
  ["the candidate is gone", running({ version: 3 }), [], 0, "restart"],

  ["the first step", running(), several(8, idle), 0, "invite 1"],
  ["a later step counts the earlier", running({ step: 1 }), [trying(0), ...several(7, idle)], 0, "invite 3"],
  ["a step larger than the fleet", running({ steps: [9] }), several(2, idle), 0, "invite 2"],
  ["a reader that cannot take part", running(), [idle(0, { joinedAt: undefined })], 0, "wait"],
  ["a reader that has long been gone", running(), [idle(-20_000)], 0, "wait"],
  ["an invitation is open", filled({ invitation }), [idle()], 999, "wait"],
  ["an invitation has no answer", filled({ invitation }), [idle()], 1000, "call"],
  ["a reader that missed the call", filled({ call: { at: BEGAN + 1, count: 1 } }), [idle()], 900, "wait"],

  ["baking", filled(), [trying(4000)], 4000, "wait"],
  ["silence is no consent", filled(), [trying(4999)], 7000, "wait"],
  ["well after the bake", filled(), [trying(5000)], 5000, "advance"],
  ["one of two is well", filled({ size: 2 }), [trying(5000), trying(5000, { heldAt: BEGAN + 1 })], 5000, "wait"],
  ["still preparing it", filled(), [trying(9000, { heldAt: undefined })], 9000, "wait"],
  ["well in the last step", filled({ step: 1 }), [trying(5000)], 5000, "pass passed"],
  ["an earlier reader must confirm again", filled({ step: 1, grownAt: BEGAN + 1 }), [trying(5000)], 5000, "wait"],
  ["the step nears its deadline", filled({ dueAt: BEGAN + 1000 }), [trying(0)], 0, "extend"],

  ["a refusal", filled(), [failed(), idle()], 0, "halt"],
  ["a reader goes silent", filled(), [trying(0), newcomer(3000)], 3001, "halt"],
  ["it was we who were away", filled(), [trying(0)], 9000, "wait", { watchedSince: BEGAN + 8000 }],
  ["it never comes to hold it", filled(), [trying(600_001, { heldAt: undefined })], 600_001, "halt"],
  ["a failure of an earlier roll-out", running(), [trying(0, { id: 1, failure: "no" })], 0, "invite 1"],
  ["a tolerated failure", filled({ size: 2, tolerance: 1 }), [failed(), trying(5000)], 5000, "advance"],
  ["a share is rounded down", filled({ size: 2, tolerance: "49%" }), [failed(), trying(0)], 0, "halt"],
  ["tolerated failures alone prove nothing", filled({ tolerance: 1 }), [failed(), idle()], 0, "invite 1"],
  ["a restart does not stand in", filled({ tolerance: 1 }), [failed(), newcomer(1)], 1, "halt"],

  ["a clean close waits for a newcomer", filled(), [left(0), idle()], 20, "wait"],
  ["a newcomer replaces it", filled(), [left(0), idle(), newcomer(20)], 20, "invite 1"],
  ["or else an old reader does", filled(), [left(0), idle()], 5010, "invite 1"],
  ["two replacements left", filled(), [0, 1, 2].map(left).concat(newcomer(20)), 20, "invite 1"],
  ["three replacements left", filled(), [0, 1, 2, 3].map(left).concat(newcomer(20)), 20, "halt"],

  ["nobody, during the bake", running(), [], 4999, "wait"],
  ["nobody, after the bake", running(), [], 5000, "pass untried"],
  ["nobody, after an outage", running(), [], 9000, "wait", { outageAt: BEGAN + 1000 }],
  ["nobody, in the middle of a deploy", filled(), [left(0)], 9000, "wait"],
  ["nobody, since all closed on it", filled(), [left(0), left(1)], 60_000, "wait"],
];

test("what a roll-out does next", () => {
  for (const [name, record, notes, at, expected, more] of CASES) {
    const { action, change, how } = nextStep(record, {
      notes,
      now: BEGAN + at,
      watchedSince: 0,
      ...more,
    });
    assert.equal(
      [action, change?.invitation?.count, how].filter(Boolean).join(" "),
      expected,
      name,
    );
  }
});

test("an invitation names exactly its readers, and is small for 10,000", () => {
  const notes = several(10_000, idle);
  const record = running({ steps: ["25%"] });
  const { change } = nextStep(record, { notes, now: BEGAN, watchedSince: 0 });
  const rollout = { ...ROLLOUT, ...change };
  assert.equal(notes.filter(({ reader }) => isInvited(rollout, reader, 0)).length, 2500);
  assert.ok(JSON.stringify(change).length < 200);
});

test("each reader is first about as often as any other", () => {
  const names = ["web-1 100", "web-1 101", "web-1 102", "web-2 100"];
  const firsts = Array.from(
    { length: 1000 },
    (_, i) => names.toSorted((a, b) => rankOf(a, BEGAN + i) - rankOf(b, BEGAN + i))[0],
  );
  for (const name of names) assert.ok(firsts.filter((first) => first === name).length > 180, name);
});
