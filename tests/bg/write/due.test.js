import assert from "node:assert/strict";
import { dueLoad } from "../../../lib/bg/write/due.ts";
import { test } from "../../support/test.js";

const MINUTE = 60_000;
const NOW = 100 * MINUTE;
const ago = (minutes) => NOW - minutes * MINUTE;

/** A load that began and ended at this time. */
function loaded(at, more) {
  return {
    plan: { schedule: { every: 10 * MINUTE } },
    latest: { version: at, confirmedAt: at },
    run: { stamp: at, startedAt: at, ended: true },
    outcome: { stamp: at, recent: [[at, 0, 0]] },
    ...more,
  };
}
const recent = (more) => loaded(ago(1), more);
const running = { stamp: ago(1), startedAt: ago(1) };
const paused = { pause: { stamp: 1, paused: true } };
const held = { outcome: { ...recent().outcome, holdUntil: NOW + 1 } };
const request = (stamp) => ({ request: { stamp } });
const joinedNow = { joined: { stamp: NOW, at: NOW } };
const inputs = (areComplete, moved) => ({ inputs: { areComplete, haveMovedFrom: () => moved } });

test("when a load is due", () => {
  const CASES = [
    ["a recent load", recent(), {}, undefined],
    ["no value at the start", {}, joinedNow, "start"],
    ["the same, without immediate", {}, { ...joinedNow, immediate: false }, undefined],
    ["a fresh value at the start", recent(), joinedNow, undefined],
    ["an overdue value at the start", loaded(ago(11)), joinedNow, "start"],
    ["an unreadable value at the start", recent(), { ...joinedNow, unreadable: ago(1) }, "start"],
    ["a tick", recent(), { tickAt: NOW }, "tick"],
    ["a tick that a load has served", recent(), { tickAt: ago(2) }, undefined],
    ["a tick from before joining", loaded(ago(9)), {
      ...joinedNow,
      immediate: false,
      tickAt: ago(2),
    }, undefined],
    ["a tick that met a publish", recent(), { blockedTickAt: NOW - 1 }, "tick"],
    ["a tick that met a load", recent({ run: running }), { blockedTickAt: NOW - 1 }, undefined],
    ["a tick that never came", loaded(ago(11)), {}, "repair"],
    ["a request", recent(request(NOW)), {}, "refresh"],
    ["a request that was answered", recent(request(ago(2))), {}, undefined],
    ["a tick while paused", recent(paused), { tickAt: NOW }, undefined],
    ["a request while paused", recent({ ...paused, ...request(NOW) }), {}, "refresh"],
    ["a tick during Retry-After", recent(held), { tickAt: NOW }, undefined],
    ["a request during Retry-After", recent({ ...held, ...request(NOW) }), {}, "refresh"],
    ["a retry that is due", recent({ run: { ...running, retryAt: NOW } }), {}, "retry"],
    ["a retry that is not", recent({ run: { ...running, retryAt: NOW + 1 } }), {}, undefined],
    ["a lost value", recent(), { lost: true }, "repair"],
    ["a first load whose process died", { run: running }, {}, "repair"],
    ["an input that moved", recent(), inputs(true, true), "input"],
    ["inputs that did not", recent(), inputs(true, false), undefined],
    ["an input without a value", {}, { ...joinedNow, ...inputs(false, true) }, undefined],
  ];
  for (const [name, record, state, expected] of CASES) {
    const usual = {
      now: NOW,
      joined: { stamp: ago(50), at: ago(50) },
      immediate: true,
      lost: false,
    };
    assert.equal(dueLoad(record, { ...usual, ...state }), expected, name);
  }
});
