import assert from "node:assert/strict";
import { allReady } from "../../lib/bg/all_ready.ts";
import { gate, test } from "../support/test.js";

test("mirrors that are not ready are named in their own order, whichever timer fires first", async () => {
  const [first, second] = [gate(), gate()];
  const all = allReady([
    ["first", { ready: () => first.promise }],
    ["second", { ready: () => second.promise }],
  ], {});
  second.reject(new Error("The second's cause"));
  first.reject(new Error("The first's cause"));
  await assert.rejects(all, { message: `Not ready: "first", "second". The first's cause` });
});
