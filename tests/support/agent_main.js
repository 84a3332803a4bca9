// The other end of agent.js: runs the functions that arrive on stdin, and reports on stdout.
import { writeSync } from "node:fs";
import process from "node:process";
import { createInterface } from "node:readline";

const { LASTGOOD_ENTRY } = process.env;
const lastgood = await (LASTGOOD_ENTRY ? import(LASTGOOD_ENTRY) : import("../../mod.ts"));

/** Synchronous, so that what was reported before a kill is not lost with the process. */
function send(message) {
  const line = JSON.stringify(
    message,
    (_, value) => value instanceof Error ? { message: value.message, code: value.code } : value,
  );
  for (let rest = new TextEncoder().encode(`${line}\n`); rest.length > 0;) {
    try {
      rest = rest.subarray(writeSync(1, rest));
    } catch (error) {
      if (error.code !== "EAGAIN") throw error;
    }
  }
}

const emit = (type, fields) => send({ event: { type, at: Date.now(), ...fields } });
const context = {
  lastgood,
  entry: LASTGOOD_ENTRY,
  emit,
  sleep: (ms) => new Promise((resolve) => setTimeout(resolve, ms)),
  import: (specifier) => import(specifier),
  /** A module of the same copy of the source as `lastgood`. */
  importLib: (path) =>
    import(LASTGOOD_ENTRY?.replace(/mod\.ts$/, `lib/${path}`) ?? `../../lib/${path}`),
  open(options) {
    const logger = { warn: (message) => emit("warning", { message }) };
    const service = lastgood.createService({ logger, ...options });
    service.subscribe((event) => event.type === "cache:load" || emit(event.type, event));
    Object.assign(context, { service, ...service });
  },
};

createInterface({ input: process.stdin }).on("line", async (line) => {
  const { id, source, args } = JSON.parse(line);
  try {
    send({ id, result: await new Function(`return ${source}`)()(context, ...args) });
  } catch (error) {
    send({ id, error });
  }
});
