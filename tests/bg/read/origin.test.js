// Which origins a mirror takes for its own fleet's. It saves them with its snapshot.
import assert from "node:assert/strict";
import { EMPTY, withRecord, withVersion } from "../../../lib/bg/read/state.ts";
import { test } from "../../support/test.js";

const record = (id, stamp, place = 1) => ({
  origin: id && { id, stamp, place },
  latest: { version: stamp, stamp, hash: `h${stamp}` },
});
const live = (...fields) => (state) => withRecord(state, record(...fields), "live");
const saved = (...fields) => (state) => withRecord(state, record(...fields), "snapshot");
const takes = (stamp) => (state) => withVersion(state, record("", stamp).latest, "live");
const outage = (state) => ({ ...state, liveOrigin: undefined });
const after = (...steps) => steps.reduce((state, step) => step(state), EMPTY);

function idsAfter(...steps) {
  const { id, formerIds = [] } = after(...steps).known.origin;
  return [id, ...formerIds];
}

test("a mirror keeps the ids that it has seen live", () => {
  assert.deepEqual(idsAfter(live("a", 1), live("b", 2, 2)), ["b", "a"]);
  assert.deepEqual(idsAfter(saved("a", 1), live("a", 1), live("b", 2, 2)), ["b", "a"]);
});

test("a mirror does not keep the id of a snapshot that only has the same address", () => {
  assert.deepEqual(idsAfter(saved("staging", 1), live("production", 2)), ["production"]);
  assert.deepEqual(idsAfter(live("production", 2), saved("staging", 1)), ["production"]);
});

test("a snapshot from an earlier release does not vouch for the one before it", () => {
  const steps = [saved("staging", 1, 2), saved(undefined, 2), live("production", 3)];
  assert.deepEqual(idsAfter(...steps), ["production"]);
});

test("a mirror that reads its own snapshot in an outage still knows its fleet", () => {
  const steps = [live("a", 1), takes(1), outage, saved("a", 1), live("b", 2, 2)];
  assert.deepEqual(idsAfter(...steps), ["b", "a"]);
  assert.equal(after(...steps).held.isForeign, undefined);
});

test("a mirror that reads another fleet's snapshot in an outage drops it afterwards", () => {
  const steps = [live("a", 1), outage, saved("staging", 5, 2), takes(5), live("a", 1)];
  assert.deepEqual(idsAfter(...steps), ["a"]);
  assert.equal(after(...steps).held.isForeign, true);
});
