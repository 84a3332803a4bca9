import { join } from "node:path";
import { createInterface } from "node:readline";
import { root, RUN, start } from "./process.js";
import { gate, until } from "./test.js";

/**
 * Starts a real process with a service in it, by a runtime's name or a whole command.
 * `agent.run(fn, ...args)` runs `fn` there, so it cannot
 * close over anything. Its first argument holds the service's members, and keeps what is put on it.
 */
export async function startAgent(scope, runtime, options, { env, onEvent } = {}) {
  const main = join(root, "tests/support/agent_main.js");
  const started = start(scope, [...RUN[runtime] ?? runtime, main], { env });
  const calls = new Map();
  const events = [];
  let lastId = 0;

  createInterface({ input: started.child.stdout }).on("line", (line) => {
    // A kill can cut the last line short.
    if (!line.endsWith("}")) return;
    const { id, event, result, error } = JSON.parse(line);
    if (event) return onEvent ? onEvent(event) : events.push(event);
    if (error) calls.get(id).reject(Object.assign(new Error(error.message), error));
    else calls.get(id).resolve(result);
    calls.delete(id);
  });
  started.exited.then(() => {
    for (const call of calls.values()) call.reject(new Error(`The agent ended: ${started.stderr}`));
  });

  const agent = Object.assign(started, {
    run(fn, ...args) {
      if (!started.running) return Promise.reject(new Error(`The agent ended: ${started.stderr}`));
      calls.set(++lastId, gate());
      started.child.stdin.write(`${JSON.stringify({ id: lastId, source: String(fn), args })}\n`);
      return calls.get(lastId).promise;
    },
    events: (type) => events.filter((event) => !type || event.type === type),
    /** Waits for an event, past or future. */
    saw: (type, matches = () => true) => until(() => agent.events(type).find(matches)),
    /** Closes the service, and resolves once the process has ended by itself. */
    async quit(closeOptions = {}) {
      await agent.run(({ service }, options) => service.close(options), closeOptions);
      started.child.stdin.end();
      await until(() => !started.running, 10_000);
      return started.exited;
    },
  });
  if (options) await agent.run(({ open }, options) => open(options), options);
  return agent;
}
