import { spawn } from "node:child_process";
import process from "node:process";
import { createInterface } from "node:readline";
import { redis } from "./measure.js";

export const RUN = {
  deno: ["deno", "run", "-A", "--no-check", "--v8-flags=--expose-gc,--max-old-space-size=6000"],
  bun: ["bun", "run"],
};

/** Starts this benchmark again in a role. It speaks in lines of JSON, and ends when we do. */
export function startCopy(...args) {
  const [command, ...flags] = RUN[globalThis.Bun ? "bun" : "deno"];
  const child = spawn(command, [...flags, process.argv[1], redis, ...args.map(String)], {
    env: process.env,
    stdio: ["pipe", "pipe", "inherit"],
  });
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  const next = async () => JSON.parse((await lines.next()).value);
  return {
    next,
    ask: (message = 0) => (child.stdin.write(`${JSON.stringify(message)}\n`), next()),
    end: () => new Promise((done) => (child.on("close", done), child.stdin.end())),
  };
}

/** The one answer of a copy that is asked nothing. */
export async function fromCopy(...args) {
  const copy = startCopy(...args);
  const answer = await copy.next();
  await copy.end();
  return answer;
}

export const say = (message) => console.log(JSON.stringify(message));

/** In a copy: answers each question, until there are no more. */
export async function answer(reply) {
  for await (const line of createInterface({ input: process.stdin })) {
    say(await reply(JSON.parse(line)));
  }
  process.exit(0);
}

/** What to add to the copy's `performance.now()` to get ours, by the quickest of many exchanges. */
export async function clockOffset(copy) {
  const exchanges = [];
  for (let i = 0; i < 500; i++) {
    const before = performance.now();
    const theirs = await copy.ask("time");
    const after = performance.now();
    exchanges.push([after - before, (before + after) / 2 - theirs]);
  }
  return exchanges.sort(([a], [b]) => a - b)[0][1];
}
