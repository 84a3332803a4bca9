import { spawn } from "node:child_process";
import process from "node:process";
import { fileURLToPath } from "node:url";
import { until } from "./test.js";

export const root = fileURLToPath(new URL("../..", import.meta.url));

/** The runtime of this test, and the other one. Each test runs once each way round. */
export const [SAME, OTHER] = process.versions.bun ? ["bun", "deno"] : ["deno", "bun"];

export const RUN = {
  deno: ["deno", "run", "-A", "--no-check"],
  bun: ["bun", "run"],
  node: ["node"],
};

/** Starts a process that is killed, by its id, when the scope ends. */
export function start(scope, [command, ...args], { env, stopSignal = "SIGKILL", ...options } = {}) {
  const child = spawn(command, args, {
    env: { ...process.env, NO_COLOR: "1", ...env },
    ...options,
  });
  const started = {
    child,
    stdout: "",
    stderr: "",
    running: true,
    exited: new Promise((resolve) => {
      child.on("error", (error) => resolve({ code: error.message }));
      child.on("close", (code, signal) => resolve({ code, signal }));
    }).finally(() => started.running = false),
    signal: (name) => started.running && process.kill(child.pid, name),
    async kill(name = "SIGKILL") {
      child.kill(name);
      return await started.exited;
    },
    /** Waits for the output to match. */
    async printed(pattern) {
      await until(() => !started.running || pattern.test(started.stdout + started.stderr));
      const match = pattern.exec(started.stdout + started.stderr);
      if (!match) throw new Error(`${command} ended early:\n${started.stdout}${started.stderr}`);
      return match;
    },
  };
  child.stdin?.on("error", () => {});
  for (const name of ["stdout", "stderr"]) {
    child[name]?.setEncoding("utf8").on("data", (text) => {
      if (started[name].length < 1e6) started[name] += text;
    });
  }
  scope.defer(() => started.kill(stopSignal));
  return started;
}

/** Runs a command to its end. */
export async function finish(scope, command, options) {
  const started = start(scope, command, options);
  started.child.stdin.end();
  const { code } = await started.exited;
  return { code, stdout: started.stdout, stderr: started.stderr };
}

/** Runs a command that must succeed, and returns its output. */
export async function output(scope, command, options) {
  const { code, stdout, stderr } = await finish(scope, command, options);
  if (code !== 0) throw new Error(`${command.join(" ")} exited with ${code}:\n${stdout}${stderr}`);
  return stdout;
}
