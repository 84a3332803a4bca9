import { spawnSync } from "node:child_process";
import { accessSync, constants } from "node:fs";
import { delimiter, join } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";

export const root = fileURLToPath(new URL("..", import.meta.url));

export function prepend(variable, ...directories) {
  process.env[variable] = [...directories, process.env[variable]].filter(Boolean).join(delimiter);
}

export function findOnPath(command) {
  return process.env.PATH.split(delimiter).map((each) => join(each, command)).find((path) => {
    try {
      accessSync(path, constants.X_OK);
      return true;
    } catch {
      return false;
    }
  });
}

export function succeeds(command, args, options) {
  return spawnSync(command, args, { cwd: root, stdio: "inherit", ...options }).status === 0;
}

/** Ends this process if the command fails. */
export function run(command, ...args) {
  if (succeeds(command, args)) return;
  console.error(`Failed: ${command} ${args.join(" ")}`);
  process.exit(1);
}
