import { defineDataset, defineTable } from "../../mod.ts";
import { startAgent } from "./agent.js";
import { open } from "./services.js";
import { until } from "./test.js";

export const POLICY = { steps: [1, "50%"], bake: "300ms" };

/** A plain dataset and a table behind one face. The content of either is one word. */
export const KINDS = {
  value: {
    define: (rollout) => defineDataset("k", { rollout }),
    content: (word) => ({ word }),
    wordOf: (value) => value?.word,
  },
  table: {
    define: (rollout) => defineTable("k", { key: "id", rollout }),
    content: (word) => [{ id: 0, word }, ...Array.from({ length: 50 }, (_, i) => ({ id: i + 1 }))],
    wordOf: (table) => table?.get(0).word,
  },
};
KINDS.packed = {
  ...KINDS.table,
  define: (rollout) => defineTable("k", { key: "id", packed: true, rollout }),
};

/**
 * A publisher and readers in this process, each with a service of its own, that all hold "first".
 * A reader refuses content that begins with "bad". `tried` lists what it was given.
 */
export async function startFleet(
  scope,
  redis,
  { count = 4, kind = "value", policy = POLICY } = {},
) {
  const { define, content, wordOf } = KINDS[kind];
  const dataset = define(policy);
  const publisher = open(scope, { redis, lease: "2s" });
  const publish = (word) => publisher.bg.publish(dataset, content(word));
  const status = async () => (await publisher.bg.status()).find(({ key }) => key === "k");
  const readers = [];
  async function addReader(read, options) {
    const service = open(scope, { redis, ...options });
    const tried = [];
    const select = (value) => {
      tried.push(wordOf(value));
      if (wordOf(value).startsWith("bad")) throw new Error(`${wordOf(value)} does not work`);
      return wordOf(value);
    };
    const mirror = await service.bg.read(dataset, { every: "1h", select, ...read }).ready();
    return { ...service, mirror, tried };
  }
  const first = await publish("first");
  readers.push(...await Promise.all(Array.from({ length: count }, () => addReader())));
  await untilReported(status, count);
  const holders = (word) => readers.filter(({ mirror }) => mirror.get() === word);
  return {
    ...publisher,
    ...{ dataset, first, publish, status, readers, addReader, holders },
    triedBy: (word) => readers.filter(({ tried }) => tried.includes(word)),
    allHold: (word) => until(() => holders(word).length === readers.length),
    settled: () => publisher.bg.awaitRollout(dataset, { timeout: "40s" }),
  };
}

export function untilReported(status, count) {
  return until(async () => (await status()).readers >= count);
}

/** A reader of "k" in a process of its own. Content that begins with "exit" or "hang" does that to it. */
export async function startMortalReader(scope, runtime, options) {
  const agent = await startAgent(scope, runtime, options);
  await agent.run((context) => {
    context.mirror = context.bg.read("k", { every: "1h" });
    context.mirror.onChange(({ word }) => {
      context.emit("held", { word });
      if (word.startsWith("exit")) globalThis.process.kill(globalThis.process.pid, "SIGKILL");
      if (word.startsWith("hang")) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
    });
  });
  return Object.assign(agent, { words: () => agent.events("held").map(({ word }) => word) });
}
