import { spawn } from "node:child_process";
import { existsSync } from "node:fs";
import { resolve } from "node:path";
import process from "node:process";
import { pathToFileURL } from "node:url";
import { messageOf } from "../errors.ts";
import type { Service } from "../service.ts";
import type { ServiceOptions } from "../service_options.ts";
import { UsageError } from "./args.ts";

export interface WorkerModule {
  register(service: Service): unknown;
  /** What the environment cannot say, such as a codec. */
  readonly options?: ServiceOptions;
}

export async function importWorkerModule(path: string): Promise<WorkerModule> {
  if (!existsSync(path)) throw new UsageError(`Cannot find the module ${resolve(path)}`);
  const { default: register, options } = await import(pathToFileURL(path).href).catch(
    async (error) => {
      if (error?.code === "ERR_UNKNOWN_FILE_EXTENSION" && /\.[cm]?tsx?$/.test(path)) {
        await handOver();
      }
      throw new Error(`Cannot load ${path}: ${messageOf(error)}`);
    },
  );
  if (typeof register === "function") return { register, options };
  throw new UsageError(`Cannot use ${path}: its default export must be (service) => void`);
}

/** Node 20 cannot read TypeScript, and bunx too starts the command on Node if there is one. */
async function handOver(): Promise<never> {
  const { npm_config_user_agent: agent, npm_execpath: launcher } = process.env;
  const bun = (agent?.startsWith("bun/") && launcher) || "bun";
  for (const [command, ...flags] of [[bun], ["deno", "run", "-A"]]) {
    // In a group of its own, or a Ctrl-C would reach it twice and cut its draining short.
    const child = spawn(command, [...flags, ...process.argv.slice(1)], {
      stdio: "inherit",
      detached: process.platform !== "win32",
    });
    const ended = new Promise<number>((done) => {
      child.on("error", () => done(1)).on("exit", (code) => done(code ?? 1));
    });
    if (child.pid === undefined) continue;
    for (const signal of ["SIGTERM", "SIGINT", "SIGHUP"] as const) {
      process.on(signal, () => child.kill(signal));
    }
    process.exit(await ended);
  }
  throw new Error(
    `Cannot load TypeScript on Node ${process.version}: install Bun or Deno, ` +
      "use Node 22.18 or later, or pass a JavaScript module",
  );
}
