import assert from "node:assert/strict";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { setImmediate } from "node:timers";
import { Pacer, sliceAfter } from "../../lib/base/pacer.ts";
import { test } from "../support/test.js";

const SLICES = 60;

async function workInSlices(eachSlice) {
  const pacer = new Pacer();
  for (let slice = 0; slice < SLICES; slice++) {
    eachSlice();
    while (!pacer.isDue);
    await pacer.pause();
  }
}

for (const tasks of [1, 2]) {
  test(`sockets are read between the slices of ${tasks} long tasks`, async () => {
    const server = createServer().listen(0, "127.0.0.1");
    await once(server, "listening");
    const client = connect(server.address().port, "127.0.0.1").setNoDelay();
    const [[socket]] = await Promise.all([once(server, "connection"), once(client, "connect")]);
    let [sent, received] = [0, 0];
    socket.on("data", ({ length }) => received += length);

    const sendNext = () => received === sent && client.write("x") && sent++;
    // The second begins in the middle of the first one's pause.
    await Promise.all(Array.from({ length: tasks }, async (_, i) => {
      for (let turn = 0; turn < 5 * i; turn++) await new Promise((go) => setImmediate(go));
      await workInSlices(sendNext);
    }));
    for (const each of [client, socket]) each.destroy();
    server.close();
    assert.ok(received > SLICES / 4, `${received} messages arrived in ${SLICES} slices`);
  });
}

/** Runs `work` while other work takes `turnMs` of every turn, and counts those turns. */
async function turnsDuring(turnMs, work) {
  let [turns, done] = [0, false];
  const other = () => {
    for (const end = performance.now() + turnMs; performance.now() < end;);
    turns++;
    if (!done) setImmediate(other);
  };
  other();
  await work();
  done = true;
  await new Promise((resolve) => setImmediate(resolve));
  return turns;
}

test("other work that takes every turn does not crowd a long task out", async () => {
  const turns = await turnsDuring(1, () => workInSlices(() => {}));
  assert.ok(turns < 10 * SLICES, `${turns} turns for ${SLICES} slices`);
});

test("a long task keeps a share of an event loop whose turns are long", async () => {
  const turns = await turnsDuring(60, async () => {
    const pacer = new Pacer();
    // Slices of 3 ms would need 50 turns for this.
    for (let workMs = 0; workMs < 150; await pacer.pause()) {
      const start = performance.now();
      while (!pacer.isDue);
      workMs += performance.now() - start;
    }
  });
  assert.ok(turns < 30, `${turns} turns`);
});

test("a slice grows with the pause before it, within limits", () => {
  assert.deepEqual([0, 12, 40, 5000].map((pauseMs) => sliceAfter(pauseMs, 1)), [3, 3, 10, 25]);
});

test("long tasks do not lengthen each other's slices", () => {
  for (const tasks of [2, 10, 100]) assert.equal(sliceAfter(3 * (tasks - 1), tasks), 3);
});
