import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import process from "node:process";
import { parseEnv } from "../../lib/cli/env_file.ts";
import { msgpackCodec } from "../../lib/codec/mod.ts";
import { defineDataset, defineTable, superjsonCodec } from "../../mod.ts";
import { ask } from "../support/http.js";
import { reservePort } from "../support/ports.js";
import { finish, root, RUN, SAME, start } from "../support/process.js";
import { startRedis } from "../support/redis.js";
import { startFleet } from "../support/rollouts.js";
import { open, origin } from "../support/services.js";
import { test, until } from "../support/test.js";

const CLI = [...RUN[SAME], join(root, "lib/cli/main.ts")];
const UNSET = { LASTGOOD_REDIS_URL: "", REDIS_URL: "", LASTGOOD_NAMESPACE: "" };
const ESC = "\x1b";

async function fleet(scope) {
  const redis = await startRedis(scope);
  const env = { ...UNSET, REDIS_URL: redis.url };
  const run = (...args) => finish(scope, [...CLI, ...args], { env });
  const json = async (...args) => JSON.parse((await run(...args, "--json")).stdout);
  const launch = (...args) => start(scope, [...CLI, ...args], { env });
  return { ...open(scope, { redis: redis.url }), redis, env, run, json, launch };
}

test("an operator looks, rolls back, pauses, invalidates and removes", async (scope) => {
  const { bg, cache, run, json, launch } = await fleet(scope);
  const dataset = defineDataset("k", { schemaVersion: 2, codec: msgpackCodec() });
  let n = 0;
  const writer = bg.write(dataset, () => new Map([["n", ++n]]), { every: "1h" });
  const mirror = await bg.read(dataset).ready();
  await until(async () => (await bg.status())[0].readers === 1);
  const [head, row] = (await run("status", "--check")).stdout.split("\n");
  assert.match(row, /^k \(schema 2\) +fresh .* 1 +1 +-$/);
  assert.equal(head.indexOf("STATE"), row.indexOf("fresh"));

  const watcher = launch("watch", "k");
  await watcher.printed(/\{"n":1\}/);
  assert.equal((await json("refresh", "k")).changed, true);
  await watcher.printed(/\{"n":2\}/);
  watcher.signal("SIGINT");
  assert.equal((await watcher.exited).code, 0);
  const [, { version }] = await json("history", "k");
  await run("pin", "k", String(version));
  await until(() => mirror.get().get("n") === 1);
  assert.deepEqual(await json("get", "k", "--schema-version", "2"), { n: 1 });
  await run("pause", "k");
  assert.match((await run("status")).stdout, /fresh, pinned, paused/);
  await Promise.all([run("unpin", "k"), run("resume", "k")]);
  const [{ pinned, paused }] = await json("status");
  assert.deepEqual([pinned, paused], [false, false]);

  const cached = cache(origin(), { name: "c", ttl: "1h", tags: ["b"] });
  await cached();
  await run("invalidate", "--tag", "a", "--tag", "b");
  await until(async () => await cached() === 2);

  assert.match((await run("remove", "k")).stderr, /a writer is still alive/);
  await writer.close();
  assert.equal((await run("remove", "k")).code, 0);
  assert.match((await run("status")).stdout, /^No datasets/);
});

test("--check fails on trouble, and no name or error reaches the terminal raw", async (scope) => {
  const { bg, run, env } = await fleet(scope);
  const key = `a${ESC}[2J\u009b\nb`;
  bg.write(key, () => Promise.reject(new Error(`${ESC}]0;x\x07`)), { every: "1h", retry: false });
  await until(async () => (await bg.status())[0].lastError);
  const results = await Promise.all([
    run("status", "--check"),
    run("status", "--check", "--json"),
    run("refresh", key),
    run("get", key),
  ]);
  for (const { code, stdout, stderr } of results) {
    assert.equal(code, 1);
    assert.doesNotMatch(stdout + stderr, /[^\n -~]/);
  }
  assert.equal(JSON.parse(results[1].stdout)[0].key, key);

  if (process.platform !== "linux") return;
  const onTerminal = (...args) =>
    finish(
      scope,
      ["script", "-qec", [...CLI, ...args].map((a) => `'${a}'`).join(" "), "/dev/null"],
      {
        env: { ...env, NO_COLOR: "", TERM: "xterm" },
      },
    );
  assert.ok((await onTerminal("status")).stdout.includes(`${ESC}[31mempty`));
  bg.write("ok", () => 1, { every: "1h" });
  assert.match((await onTerminal("refresh", "ok")).stdout, /⠋ Waiting for the load.*Loaded "ok"/s);
});

test("a mistake or an unreachable Redis is one line and an exit code", async (scope) => {
  const away = `redis://:hunter2@127.0.0.1:${await reservePort(scope)}`;
  for (
    const [args, code, message] of [
      [["stauts"], 2, /Did you mean "status"/],
      [["status", "--namspace=a"], 2, /Did you mean "--namespace"/],
      [["status", "--redis"], 2, /needs a value/],
      [["status"], 2, /pass --redis URL/],
      [["pin", "k"], 2, /Usage: lastgood pin KEY VERSION/],
      [["dashboard", "--host", "192.0.2.1"], 2, /without a token/],
      [["status", "--redis", away], 1, /Cannot use Redis: .*(ECONNREFUSED|connect)/i],
      [["invalidate", "--tag", "a", "--redis", away], 1, /Cannot use Redis/],
    ]
  ) {
    const result = await finish(scope, [...CLI, ...args], { env: UNSET });
    assert.deepEqual([result.code, result.stderr.split("\n").length], [code, 2], result.stderr);
    assert.match(result.stderr, message);
    assert.doesNotMatch(result.stderr, /hunter2/);
  }
  assert.match((await finish(scope, [...CLI, "pin", "-h"])).stdout, /--schema-version/);
  const { version } = JSON.parse(readFileSync(join(root, "package.json")));
  assert.equal((await finish(scope, [...CLI, "--version"])).stdout, `${version}\n`);
});

test("flags outrank the environment, which outranks an env file", async (scope) => {
  const { url } = await startRedis(scope);
  const file = join(scope.directory(), "settings");
  const namespace = async (fileUrl, env, ...args) => {
    writeFileSync(
      file,
      `\ufeffLASTGOOD_REDIS_URL=${fileUrl}\r\nLASTGOOD_NAMESPACE=file`,
      "utf16le",
    );
    const { stdout, stderr } = await finish(
      scope,
      [...CLI, "status", "--env-file", file, ...args],
      {
        env: { ...UNSET, ...env },
      },
    );
    return /"(.*)"/.exec(stdout)?.[1] ?? stderr;
  };
  const env = { REDIS_URL: url, LASTGOOD_NAMESPACE: "env" };
  assert.equal(await namespace(url, {}), "file");
  assert.equal(await namespace("unused", env), "env");
  const flags = ["--namespace", "flag", "--redis", url];
  assert.equal(await namespace("unused", { ...env, REDIS_URL: "unused" }, ...flags), "flag");
});

test("an env file reads the same however it was saved, or names the line", () => {
  const expected = new Map([["A", "x#é=1"], ["B", "two words"]]);
  const messy = `# note\r\n\r\n export A = "x#é=1" # why\r\n\tB=two words  # more\r\n`;
  for (
    const bytes of [
      Buffer.from("A=x#é=1\rB='two words'"),
      Buffer.from(`\ufeff${messy}`),
      Buffer.from(messy, "utf16le"),
      Buffer.from(`\ufeff${messy}`, "utf16le").swap16(),
    ]
  ) {
    assert.deepEqual(parseEnv(bytes), expected);
  }
  for (
    const [bytes, message] of [
      [Buffer.from('A=1\nB="open'), /line 2 opens a quote for B/],
      [Buffer.from("A=“x”"), /line 1 has curly quotes/],
      [Buffer.from("\n\nA: 1"), /line 3 is not of the form/],
      [Buffer.from("A=é", "latin1"), /line 1 is not UTF-8/],
      [Buffer.from("REDIS_URL=redis://${HOST}"), /refers to another variable/],
    ]
  ) {
    assert.throws(() => parseEnv(bytes), message);
  }
});

test("a worker logs each load, serves health and metrics, and drains", async (scope) => {
  const { bg, launch } = await fleet(scope);
  const directory = scope.directory();
  const [module, release] = [join(directory, "loaders.ts"), join(directory, "release")];
  writeFileSync(
    module,
    `import { existsSync } from "node:fs";
    setInterval(() => {}, 1000);
    export default ({ bg }) => {
      bg.write("bad", (): never => { throw new Error("no"); }, { every: "1h", retry: false });
      bg.write("slow", async () => {
        console.error("loading");
        while (!existsSync(${JSON.stringify(release)})) await new Promise((r) => setTimeout(r, 10));
        return 1;
      }, { every: "1h" });
    };`,
  );
  const worker = launch("worker", module, "--json", "--port", "0");
  const [url] = await worker.printed(/http:\/\/127.0.0.1:\d+/);
  await Promise.all([worker.printed(/loading/), worker.printed(/load:failure/)]);
  assert.match((await ask(`${url}/metrics`)).text, /loads_total\{.*"bad",result="failure"\} 1/);
  assert.equal((await ask(`${url}/health`)).status, 200);
  worker.signal("SIGTERM");
  await until(async () => (await ask(`${url}/health`)).status === 503);
  writeFileSync(release, "");
  assert.equal((await worker.exited).code, 0);
  const lines = worker.stdout.trim().split("\n").map((line) => JSON.parse(line));
  assert.deepEqual(lines.map(({ key, level }) => `${key} ${level}`), ["bad error", "slow info"]);
  assert.equal((await bg.read("slow").ready()).get(), 1);
});

test("the dashboard command is read-only and checks the Host header", async (scope) => {
  const { launch } = await fleet(scope);
  const server = launch("dashboard", "--port", "0");
  const [url] = await server.printed(/http:\/\/127.0.0.1:\d+/);
  assert.equal(JSON.parse((await ask(`${url}/?data`)).text).writable, false);
  assert.equal((await ask(url, { headers: { host: "evil.test" } })).status, 403);
  server.signal("SIGTERM");
  assert.equal((await server.exited).code, 0);
});

test("get prints an instance of a registered class in its encoded form", async (scope) => {
  class Money {}
  const classes = {
    Money: { class: Money, encode: () => ({ cents: 5n }), decode: () => new Money() },
  };
  const { bg, json } = await fleet(scope);
  const dataset = defineDataset("k", { codec: superjsonCodec({ classes }) });
  await bg.write(dataset, () => ({ price: new Money() }), { every: "1h" }).refresh();
  assert.deepEqual(await json("get", "k"), { price: { cents: "5" } });
});

test("the command shows and rolls back a table", async (scope) => {
  const { bg, json, run } = await fleet(scope);
  const table = defineTable("t", { key: "id", codec: msgpackCodec() });
  const { version } = await bg.publish(table, [{ id: "a", n: 1 }]);
  await bg.publish(table, [{ id: "b" }]);
  await run("pin", "t", String(version));
  assert.deepEqual(await json("get", "t"), { a: { id: "a", n: 1 } });
  assert.equal((await json("status"))[0].rows, 1);
});

test("the incident in the docs can be followed, command by command", async (scope) => {
  const { redis, run } = await fleet(scope);
  const { bg } = open(scope, { redis: redis.url });
  const source = origin(() => ({ apple: 120, [`${ESC}[2J`]: 1 }));
  const mirror = await bg.load("prices", source, { every: "1h" }).ready();
  source.answer(() => ({ apple: 12_000 }));
  await mirror.refresh();
  source.answer(() => ({ apple: 130 }));
  const docs = readFileSync(join(root, "docs/operating.md"), "utf8").split("## The command")[0];
  const printed = {};
  for (const [, line] of docs.matchAll(/^lastgood ([^#]*?) +#/gm)) {
    const { code, stdout } = await run(...line.split(" "));
    assert.equal(code, 0, line);
    printed[line.split(" ")[0]] = stdout;
  }
  assert.match(printed.diff, /~ \.apple: 120 -> 12000/);
  assert.ok(!printed.diff.includes(ESC));
  assert.equal(JSON.parse(printed.get).apple, 120);
  await until(() => mirror.get().apple === 130);
});

test("an operator follows a roll-out, promotes and rejects", async (scope) => {
  const { redis, run, json } = await fleet(scope);
  const rolling = await startFleet(scope, redis.url, { policy: { steps: [1, 2], bake: "2s" } });
  await rolling.publish("bad");
  const halted = await run("rollout", "k");
  assert.equal(halted.code, 1);
  assert.match(halted.stderr, /was stopped\. .*bad does not work/);
  const check = await run("status", "k", "--check");
  assert.equal(check.code, 1);
  assert.match(check.stdout, /halted at step 1 of 2/);

  await rolling.publish("good");
  await rolling.service.close();
  const passed = await run("rollout", "k");
  assert.equal(passed.code, 0);
  assert.match(passed.stdout, /step 1 of 2\n.*step 2 of 2\n.*is stable/);
  await until(async () => (await run("status", "--check")).code === 0);

  assert.equal((await json("reject", "k", "--reason", "wrong prices")).rejected, true);
  await rolling.allHold("first");
  assert.match((await run("status", "k")).stdout, /rejected\. wrong prices/);
  assert.equal((await run("promote", "k")).code, 0);
  await rolling.allHold("good");
  assert.match((await run("reject", "k", "7")).stderr, /its versions are/);
});
