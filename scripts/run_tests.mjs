// Runs the one test suite under Deno and under Bun, a few files at a time.
import { spawn } from "node:child_process";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { root } from "./tools.mjs";

const COMMANDS = {
  deno: (file) => ["test", "-A", "--no-check", file],
  bun: (file) => ["test", `./${file}`],
};
/** These start every runtime themselves, so one runner is enough. */
const ONCE = /^tests\/(chaos\/|package\/|http\/(dashboard_page|hono))/;
/**
 * A chaos fleet keeps two cores busy, and its checker times how long the fleet takes to heal. Beside
 * other files, that time would mostly be the fleet's wait for a core.
 */
const ALONE = /^tests\/chaos\//;
/** Most of a test's time is spent waiting for servers, so this may exceed the number of cores. */
const JOBS = Number(process.env.TEST_JOBS ?? 4);

/** `filters` are runtimes, or parts of file names. */
export async function runTests(filters) {
  const runtimes = Object.keys(COMMANDS).filter((name) => filters.includes(name));
  const parts = filters.filter((filter) => !(filter in COMMANDS));
  const jobs = readdirSync(join(root, "tests"), { recursive: true })
    .map((name) => `tests/${name}`)
    .filter((file) => /\.test\.[jt]s$/.test(file))
    .filter((file) => parts.length === 0 || parts.some((part) => file.includes(part)))
    .sort()
    .flatMap((file) =>
      (runtimes.length > 0 ? runtimes : Object.keys(COMMANDS))
        .slice(0, ONCE.test(file) ? 1 : undefined)
        .map((runtime) => ({ runtime, file }))
    );

  const total = { passed: 0, failed: 0, skipped: 0 };
  const run = (queue, atOnce) =>
    Promise.all(Array.from({ length: atOnce }, async () => {
      for (let job; (job = queue.shift());) {
        for (const [kind, count] of Object.entries(await runFile(job))) total[kind] += count;
      }
    }));
  await run(jobs.filter(({ file }) => ALONE.test(file)), 1);
  await run(jobs.filter(({ file }) => !ALONE.test(file)), JOBS);
  console.log(`\n${total.passed} passed, ${total.failed} failed, ${total.skipped} skipped`);
  if (total.failed > 0 || total.passed === 0) process.exit(1);
}

async function runFile({ runtime, file }) {
  const startedAt = Date.now();
  const child = spawn(runtime, COMMANDS[runtime](file), {
    cwd: root,
    env: { ...process.env, NO_COLOR: "1" },
  });
  let output = "";
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => output += text);
  const status = await new Promise((resolve) => child.on("close", resolve));

  const count = (words) =>
    Number([...output.matchAll(new RegExp(`(\\d+) (?:${words})\\b`, "g"))].at(-1)?.[1] ?? 0);
  const counts = {
    passed: count("passed|pass"),
    failed: status === 0 ? 0 : Math.max(1, count("failed|fail")),
    skipped: count("ignored|skip"),
  };
  const seconds = Math.round((Date.now() - startedAt) / 1000);
  console.log(
    `${status === 0 ? "ok  " : "FAIL"} ${
      runtime.padEnd(4)
    } ${file} (${counts.passed} in ${seconds}s)`,
  );
  if (status !== 0 || counts.skipped > 0 || process.env.PUBLISHES) console.log(output);
  return counts;
}
