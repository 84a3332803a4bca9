import { parseArgs } from "node:util";
import { show } from "../base/text.ts";

/** A mistake in how the command was called. */
export class UsageError extends Error {}

/** Each flag: what its value stands for (nothing for a switch), and its help. */
export const FLAGS = {
  redis: ["URL", "Default: LASTGOOD_REDIS_URL, REDIS_URL or REDIS_HOST"],
  namespace: ["NAME", 'Default: LASTGOOD_NAMESPACE, or else "default"'],
  "env-file": ["FILE", "Variables for whatever flags and the environment leave unset"],
  json: ["", "Print JSON"],
  help: ["", "Show this help"],
  version: ["", "Show the version"],
  "schema-version": ["VERSION", "Which one is meant, if the key has several"],
  check: [
    "",
    "Exit with 1 if there is no dataset, or one is stale or halted, or has readers behind or lost",
  ],
  full: ["", "Give the loader no checkpoint"],
  limit: ["COUNT", "The most differences to list. Default: 100"],
  "show-values": ["", "Show what changed between versions. Needs a token"],
  reason: ["TEXT", "Why the version is rejected. It shows in the status"],
  tag: ["TAG", "May be given several times"],
  timeout: ["DURATION", "How long to wait, such as 30s"],
  port: ["PORT", "Where to listen; 0 picks a free port"],
  host: ["ADDRESS", "Default: 127.0.0.1"],
  token: [
    "TOKEN",
    "What requests must have. Default: LASTGOOD_FEED_TOKEN for serve, else LASTGOOD_DASHBOARD_TOKEN",
  ],
  cors: ["ORIGIN", "Lets pages of this origin read the feed. May be given several times"],
} as const;

export type Flag = keyof typeof FLAGS;

export interface Args {
  readonly words: string[];
  /** Every value that each flag was given. A switch has an empty one. */
  readonly flags: Map<Flag, string[]>;
}

export function parseCommandLine(args: string[]): Args {
  const options = Object.fromEntries(
    Object.entries(FLAGS).map(([name, [value]]) => [name, { type: value ? "string" : "boolean" }]),
  ) as Record<string, { type: "string" | "boolean" }>;
  const { tokens, positionals } = parseArgs({ args, options, strict: false, tokens: true });
  const flags: Args["flags"] = new Map();
  for (const token of tokens) {
    if (token.kind !== "option") continue;
    const { rawName, value, inlineValue } = token;
    const name = ({ "-h": "help", "-v": "version" }[rawName] ?? token.name) as Flag;
    if (!Object.hasOwn(FLAGS, name)) {
      const known = Object.keys(FLAGS).map((each) => `--${each}`);
      throw new UsageError(`Unknown option ${show(rawName)}.${suggestion(rawName, known)}`);
    }
    const [expected] = FLAGS[name];
    if (!expected && value !== undefined) throw new UsageError(`--${name} takes no value`);
    if (expected && (!value || (!inlineValue && value.startsWith("--")))) {
      throw new UsageError(`--${name} needs a value: --${name} ${expected}`);
    }
    flags.set(name, [...flags.get(name) ?? [], value ?? ""]);
  }
  return { words: positionals, flags };
}

export function parseVersion(text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  if (/^\d{1,15}$/.test(text.trim())) return Number(text);
  throw new UsageError(`Cannot use ${show(text)} as a version: lastgood history lists them`);
}

export function suggestion(given: string, known: string[]): string {
  const word = given.slice(0, 40).toLowerCase();
  const [[distance, nearest]] = known
    .map((each) => [word && each.startsWith(word) ? 0 : distanceOf(word, each), each] as const)
    .sort(([a], [b]) => a - b);
  return distance <= 2 ? ` Did you mean ${show(nearest)}?` : " See lastgood --help.";
}

/** How many single letters must be added, dropped or changed. */
function distanceOf(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, i) => i);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) {
      next.push(Math.min(next[j] + 1, row[j + 1] + 1, row[j] + Number(a[i] !== b[j])));
    }
    row = next;
  }
  return row[b.length];
}
