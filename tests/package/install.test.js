import assert from "node:assert/strict";
import { cpSync, existsSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { once } from "../../lib/base/wait.ts";
import { reservePort } from "../support/ports.js";
import { output, root, RUN, start } from "../support/process.js";
import { startRedis } from "../support/redis.js";
import { test } from "../support/test.js";

const LONG = { timeout: 400_000 };
const subpaths = (file) => Object.keys(JSON.parse(readFileSync(join(root, file), "utf8")).exports);
/** The subpaths that need no optional package, and run nothing. */
const LIBRARIES = subpaths("deno.json").filter((path) => !["./cli", "./otel"].includes(path));

const program = (name) => `
${LIBRARIES.map((path) => `import "${name}${path.slice(1)}";`).join("\n")}
import { createService, defineDataset } from "${name}";
import process from "node:process";
const options = { redis: process.argv[2], namespace: crypto.randomUUID() };
const [worker, reader] = [createService(options), createService(options)];
const ticks = defineDataset("ticks");
let count = 0;
worker.bg.write(ticks, () => new Map([["count", ++count]]), { every: "100ms" });
await new Promise((done) => reader.bg.read(ticks).onChange((map) => map.get("count") >= 3 && done()));
await Promise.all([worker.close(), reader.close()]);
console.log("followed");`;

const typed = `
import { createService, defineDataset } from "lastgood";
const mirror = await createService().bg.read(defineDataset<{ n: number }>("k")).ready();
const n: number = mirror.get().n;
// @ts-expect-error: n is a number
const text: string = mirror.get().n;`;

/** The files that a commit would hold, in a repository of their own. */
async function checkout(scope) {
  const directory = scope.directory();
  const files = await output(scope, ["git", "ls-files", "-coz", "--exclude-standard"], {
    cwd: root,
  });
  for (const file of files.split("\0")) {
    if (file && existsSync(join(root, file))) cpSync(join(root, file), join(directory, file));
  }
  const git = (...args) =>
    output(scope, ["git", "-c", "user.name=test", "-c", "user.email=test@example.com", ...args], {
      cwd: directory,
    });
  for (const args of [["init"], ["add", "."], ["commit", "-m", "Test"]]) await git(...args);
  return directory;
}

async function assertRuns(scope, cwd, runtimes, name = "lastgood") {
  const redis = await startRedis(scope);
  writeFileSync(join(cwd, "main.js"), program(name));
  for (const runtime of runtimes) {
    assert.equal(
      await output(scope, [...RUN[runtime], "main.js", redis.url], { cwd }),
      "followed\n",
    );
  }
}

async function assertFeaturesRun(scope, cwd) {
  cpSync(join(root, "tests/package/program.js"), join(cwd, "program.js"));
  for (const runtime of ["deno", "bun", "node"]) {
    const { url } = await startRedis(scope);
    const port = await reservePort(scope);
    const command = ["node_modules/lastgood/bin/lastgood.js", "serve", "rules", "cities"];
    const feed = start(scope, [...RUN[runtime], ...command, "--redis", url, "--port", `${port}`], {
      cwd,
    });
    await feed.printed(new RegExp(`:${port}`));
    const program = [...RUN[runtime], "program.js", url, `http://127.0.0.1:${port}`];
    assert.equal(await output(scope, program, { cwd }), "done\n");
  }
}

async function assertInstalls(scope, source, ...beside) {
  const cwd = scope.directory();
  writeFileSync(join(cwd, "package.json"), JSON.stringify({ type: "module" }));
  await output(scope, [
    "npm",
    "install",
    "--prefer-offline",
    "--no-audit",
    "--allow-git=all",
    source,
    ...beside,
  ], { cwd });
  await assertRuns(scope, cwd, ["deno", "bun", "node"]);
  await assertFeaturesRun(scope, cwd);
  writeFileSync(join(cwd, "typed.ts"), typed);
  const typeRoots = join(root, "node_modules/@types");
  await output(scope, [
    "tsc",
    "--noEmit",
    "--strict",
    "--module",
    "nodenext",
    "--target",
    "es2022",
    "--types",
    "node",
    "--typeRoots",
    typeRoots,
    "typed.ts",
  ], { cwd });
  await output(scope, ["deno", "check", "typed.ts"], { cwd });
  return cwd;
}

async function assertCommandRuns(scope, cwd) {
  const { url } = await startRedis(scope);
  cpSync(join(root, "examples/loaders.ts"), join(cwd, "loaders.ts"));
  for (
    const launcher of [
      ["npx", "--no", "lastgood"],
      ["bun", "x", "--no-install", "lastgood"],
      ["deno", "run", "-A", "npm:lastgood"],
    ]
  ) {
    const settings = ["--redis", url, "--namespace", launcher[0]];
    const worker = start(scope, [...launcher, "worker", "loaders.ts", ...settings], {
      cwd,
      detached: true,
    });
    // The whole group, as a terminal does it: not every launcher passes a signal on.
    const stop = once(() => process.kill(-worker.child.pid, "SIGINT"));
    scope.defer(stop);
    await worker.printed(/loaded files/);
    assert.match(
      await output(scope, [...launcher, "get", "files", ...settings], { cwd }),
      /loaders/,
    );
    stop();
    await worker.exited;
    assert.match(worker.stderr, /Stopping/);
  }
}

test("both manifests export the same subpaths", () => {
  const listed = (file) => subpaths(file).filter((path) => !/cli|package/.test(path));
  assert.deepEqual(listed("package.json"), listed("deno.json"));
});

test(
  "installed from npm pack beside Hono 5, it runs on Deno, Bun and Node, with types",
  async (scope) => {
    const cwd = await checkout(scope);
    symlinkSync(join(root, "node_modules"), join(cwd, "node_modules"));
    await output(scope, ["npm", "pack"], { cwd });
    const tarball = join(cwd, readdirSync(cwd).find((name) => name.endsWith(".tgz")));
    assert.equal(await output(scope, ["git", "diff"], { cwd }), "");
    const project = await assertInstalls(scope, tarball, "hono@5");
    const resolve = ["bun", "--print", 'import.meta.resolve("lastgood")'];
    assert.match(await output(scope, resolve, { cwd: project }), /dist\/mod\.js\n$/);
    await assertCommandRuns(scope, project);
  },
  LONG,
);

test(
  "outside node_modules too, the built package names the user's frame and not its own",
  async (scope) => {
    const cwd = await checkout(scope);
    symlinkSync(join(root, "node_modules"), join(cwd, "node_modules"));
    await output(scope, ["node", "scripts/build.mjs"], { cwd });
    writeFileSync(
      join(cwd, "app.js"),
      `import { createService, defineDataset } from "./dist/mod.js";
    const { bg, close } = createService({ redis: false, logger: false });
    await bg.write("k", () => defineDataset(""), { every: "1h" }).refresh().catch(() => {});
    console.log((await bg.status())[0].errors[0].frame);
    await close();`,
    );
    assert.match(await output(scope, ["node", "app.js"], { cwd }), /app\.js:3/);
  },
  LONG,
);

test("installed from a git URL, it runs on Deno, Bun and Node, with types", async (scope) => {
  await assertInstalls(scope, `git+file://${await checkout(scope)}`);
}, LONG);

test("Bun runs a checkout that was never built, as it gets one from a git URL", async (scope) => {
  const parent = scope.directory();
  const cwd = join(parent, "project");
  cpSync(await checkout(scope), join(cwd, "node_modules/lastgood"), { recursive: true });
  symlinkSync(join(root, "node_modules"), join(parent, "node_modules"));
  await assertRuns(scope, cwd, ["bun"]);
}, LONG);

test("a Deno project can link a checkout", async (scope) => {
  const cwd = scope.directory();
  const imports = { lastgood: "jsr:@lastgood/lastgood" };
  writeFileSync(
    join(cwd, "deno.json"),
    JSON.stringify({ links: [await checkout(scope)], imports }),
  );
  await assertRuns(scope, cwd, ["deno"]);
}, LONG);
