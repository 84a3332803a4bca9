import { type Flag, FLAGS } from "./args.ts";
import { serveDashboard } from "./dashboard.ts";
import { diff, get, history, watch } from "./inspect.ts";
import { serve } from "./serve.ts";
import { status } from "./status.ts";
import type { Invocation } from "./invocation.ts";
import { change, invalidate, pin, refresh, reject, rollout } from "./operate.ts";
import { worker } from "./worker.ts";

export interface Command {
  readonly name: string;
  readonly words: string[];
  readonly summary: string;
  readonly flags: Flag[];
  run(invocation: Invocation): Promise<void>;
}

const COMMON: Flag[] = ["redis", "namespace", "env-file", "json", "help"];

function command(usage: string, summary: string, run: Command["run"], ...own: Flag[]): Command {
  const [name, ...words] = usage.split(" ");
  if (words[0]?.includes("KEY")) own.push("schema-version");
  return { name, words, summary, run, flags: [...own, ...COMMON] };
}

export const COMMANDS: Command[] = [
  command(
    "worker MODULE",
    "Run a module's loaders. With --port, serve /health and /metrics",
    worker,
    "port",
    "host",
    "timeout",
  ),
  command(
    "status [KEY]",
    "Show every dataset, the unhealthy first, or one in detail",
    status,
    "check",
  ),
  command("get KEY [VERSION]", "Print the value as JSON", get),
  command(
    "diff KEY [FROM [TO]]",
    "Show what changed, by default in the latest version",
    diff,
    "limit",
  ),
  command("watch KEY", "Print the value, and again at each change", watch),
  command("history KEY", "List the stored versions", history),
  command("refresh KEY", "Have a worker load now, and wait for it", refresh, "timeout", "full"),
  command("pin KEY VERSION", 'Roll every reader back to a stored version, or to "previous"', pin),
  command(
    "unpin KEY",
    "Follow the latest version again",
    change("unpin", "Unpinned", { pinned: false }),
  ),
  command(
    "rollout KEY",
    "Follow a roll-out and move it on. Exits with 1 if it halts",
    rollout,
    "timeout",
  ),
  command(
    "promote KEY",
    "Give the latest version to every reader now",
    change("promote", "Promoted", { promoted: true }),
  ),
  command(
    "reject KEY [VERSION]",
    "Withdraw a version, by default the served one, until other content comes",
    reject,
    "reason",
  ),
  command("pause KEY", "Stop scheduled loads", change("pause", "Paused", { paused: true })),
  command("resume KEY", "Start them again", change("resume", "Resumed", { paused: false })),
  command(
    "remove KEY",
    "Delete the schedule and data of a dataset that has no worker",
    change("remove", "Removed", { removed: true }),
  ),
  command("invalidate", "Invalidate every cache entry with a --tag", invalidate, "tag"),
  command(
    "serve KEY...",
    "Serve datasets to lastgood/client, by default on port 4701",
    serve,
    "port",
    "host",
    "token",
    "cors",
  ),
  command(
    "dashboard",
    "Serve the dashboard, by default on port 4700",
    serveDashboard,
    "port",
    "host",
    "token",
    "show-values",
  ),
];

export function usageOf({ name, words }: Command): string {
  return [name, ...words].join(" ");
}

export function helpOf(one?: Command): string {
  const list = (rows: string[][]): string =>
    rows.map(([left, right]) => `  ${left.padEnd(26)}${right}`).join("\n");
  const flags = (names: Flag[]): string =>
    `Options:\n${list(names.map((name) => [`--${name} ${FLAGS[name][0]}`, FLAGS[name][1]]))}`;
  if (one) {
    return `Usage: lastgood ${usageOf(one)} [options]\n\n${one.summary}.\n\n${flags(one.flags)}`;
  }
  return [
    "Usage: lastgood COMMAND [options]",
    `Commands:\n${list(COMMANDS.map((each) => [usageOf(each), each.summary]))}`,
    flags([...COMMON, "version"]),
    "lastgood COMMAND --help shows a command's own options.",
  ].join("\n\n");
}
