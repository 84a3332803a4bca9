// Every task of package.json. Plain JavaScript, because it runs before anything is installed.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { checkPage, writePage } from "./build_page.mjs";
import { checkDocs } from "./check_docs.mjs";
import { installCommand, installPackages, installPrograms } from "./install.mjs";
import { runTests } from "./run_tests.mjs";
import { root, run } from "./tools.mjs";

const TEST_PROGRAMS = {
  initdb: "postgresql",
  memcached: "memcached",
  nginx: "nginx",
  chromium: "chromium",
  promtool: "prometheus",
  "sftp-server": "openssh-sftp-server",
};

const REDIS_PROGRAMS = { "redis-server": "redis-server", openssl: "openssl" };

function needPrograms(programs) {
  const missing = installPrograms(programs);
  if (missing.length === 0) return;
  console.error(`Could not install what this task needs. Run: ${installCommand(missing)}`);
  process.exit(1);
}

/** Every public member has a comment, and every type that it names is exported or `@internal`. */
function lintDocComments() {
  const { exports } = JSON.parse(readFileSync(join(root, "deno.json"), "utf8"));
  run("deno", "doc", "--lint", "--quiet", ...Object.values(exports));
}

async function check() {
  run("deno", "fmt", "--check", "--quiet");
  run("deno", "lint", "--quiet");
  run("tsc", "--noEmit");
  run("tsc", "--project", "dashboard");
  await checkPage();
  lintDocComments();
  checkDocs();
  run("deno", "publish", "--dry-run", "--allow-dirty", "--quiet");
  console.log("Format, lint, types, docs and the publish dry run: all pass");
}

const tasks = {
  start: () => run("deno", "run", "--allow-net", "examples/outage.ts"),
  check,
  page: writePage,
  async test(args) {
    needPrograms(REDIS_PROGRAMS);
    const missing = installPrograms(TEST_PROGRAMS);
    if (missing.length > 0) {
      console.log(`Some tests will be skipped. To run them: ${installCommand(missing)}`);
    }
    if (args.length === 0) await check();
    await runTests(args);
  },
  "demo:fleet"() {
    needPrograms(REDIS_PROGRAMS);
    run("deno", "run", "-A", "scripts/demo_fleet.js");
  },
  "demo:rollout"(args) {
    needPrograms(REDIS_PROGRAMS);
    run("deno", "run", "-A", "scripts/demo_rollout.js", ...args);
  },
  bench(args) {
    needPrograms({ ...REDIS_PROGRAMS, nginx: TEST_PROGRAMS.nginx });
    installPackages(join(root, "bench"));
    run("node", "scripts/build.mjs");
    run("deno", "run", "-A", "bench/main.js", ...args);
  },
  chaos(args) {
    needPrograms(REDIS_PROGRAMS);
    run("deno", "run", "-A", "tests/chaos/main.js", ...args);
  },
};

process.env.DENO_NO_UPDATE_CHECK = "1";
installPackages();
await tasks[process.argv[2]](process.argv.slice(3));
