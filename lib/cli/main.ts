/**
 * The `lastgood` command. Importing this module runs it.
 *
 * @module
 */

import process from "node:process";
import { hasCode, messageOf } from "../base/errors.ts";
import { show } from "../base/text.ts";
import { parseCommandLine, suggestion, UsageError } from "./args.ts";
import { COMMANDS, helpOf, usageOf } from "./commands.ts";
import { Invocation } from "./invocation.ts";
import { flush, print, printLines, warn } from "./terminal.ts";

const VERSION = "0.3.0";

async function main(): Promise<void> {
  const { words: given, flags } = parseCommandLine(process.argv.slice(2));
  if (given[0] === "help") flags.set(given.shift() as "help", []);
  const [name, ...words] = given;
  if (name === undefined) return flags.has("version") ? print(VERSION) : printLines(helpOf());
  const command = COMMANDS.find((each) => each.name === name);
  if (!command) {
    const hint = suggestion(name, COMMANDS.map((each) => each.name));
    throw new UsageError(`Unknown command ${show(messageOf(name))}.${hint}`);
  }
  if (flags.has("help")) return printLines(helpOf(command));
  const stray = [...flags.keys()].find((flag) => !command.flags.includes(flag));
  if (stray) throw new UsageError(`${name} has no --${stray}. See lastgood ${name} --help.`);
  const required = command.words.filter((word) => !word.startsWith("["));
  const most = command.words.at(-1)?.endsWith("...") ? Infinity : command.words.length;
  if (words.length < required.length || words.length > most) {
    throw new UsageError(`Usage: lastgood ${usageOf(command)} [options]`);
  }
  const invocation = new Invocation({ words, flags });
  // As with `lastgood watch KEY | head`. A worker goes on loading without its log.
  for (const stream of [process.stdout, process.stderr]) {
    stream.on("error", ({ code }) => name === "worker" || process.exit(code === "EPIPE" ? 0 : 1));
  }
  await invocation.applySettings();
  await command.run(invocation).finally(() => invocation.close());
}

const code = await main().then(() => 0, (error) => {
  const hint = hasCode(error, "AMBIGUOUS") ? ", with --schema-version" : "";
  warn(`lastgood: ${messageOf(error)}${hint}`);
  return error instanceof UsageError ? 2 : 1;
});
await flush();
// A worker's module may have left pools and timers of its own open.
process.exit(code);
