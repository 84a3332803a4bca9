// The other tests use the versions in the lock file. Here, some of them run again in a copy of the
// project that has another version of one optional peer.
import assert from "node:assert/strict";
import { cpSync, mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import { Hono as OldHono } from "hono-4.7";
import { cached } from "../../lib/hono/mod.ts";
import { finish, root } from "../support/process.js";
import { open } from "../support/services.js";
import { test } from "../support/test.js";

const HONO = ["tests/http/hono.test.js", "lastgood/hono"];
const OTEL = ["tests/http/metrics.test.js", "OpenTelemetry"];
/** The newest pg and ssh2 are those of the lock file, and aws4fetch has only one version that we support. */
const VERSIONS = [
  ["hono", "hono-4.8", ...HONO],
  ["hono", "hono-5", ...HONO],
  ["@opentelemetry/api", "otel-api-1.9", ...OTEL],
  ["@opentelemetry/api", "otel-api-1.10", ...OTEL],
  ["pg", "pg-8.11", "tests/stores/servers.test.js", "postgresStore", "initdb"],
  ["ssh2", "ssh2-1.16", "tests/stores/sftp.test.js", "sftpStore", "sftp-server"],
];

for (const [peer, alias, file, pattern, needs] of VERSIONS) {
  test(`${pattern} works with ${alias}`, async (scope) => {
    const parent = scope.directory();
    const cwd = join(parent, "project");
    for (
      const path of [
        "package.json",
        "tsconfig.json",
        "bunfig.toml",
        "mod.ts",
        "lib",
        "jobs",
        "scripts",
        "tests",
      ]
    ) {
      cpSync(join(root, path), join(cwd, path), { recursive: true });
    }
    symlinkSync(join(root, "node_modules"), join(parent, "node_modules"));
    mkdirSync(dirname(join(cwd, "node_modules", peer)), { recursive: true });
    symlinkSync(join(root, "node_modules", alias), join(cwd, "node_modules", peer));
    const { code, stderr } = await finish(scope, ["bun", "test", `./${file}`, "-t", pattern], {
      cwd,
    });
    assert.equal(code, 0, stderr);
    assert.match(stderr, /^ *[1-9]\d* pass/m);
  }, { needs, timeout: 300_000 });
}

test("on a Hono before 4.8, `cached` says so once, and shares nothing", async (scope) => {
  const { service, warnings } = open(scope);
  let calls = 0;
  const app = new OldHono().get("/", cached(service, { name: "c", ttl: "1h" }), (c) => {
    c.header("set-cookie", `n=${++calls}`);
    return c.text(`call ${calls}`);
  });
  for (const n of [1, 2]) {
    const response = await app.request("/");
    assert.deepEqual([await response.text(), response.headers.get("set-cookie")], [
      `call ${n}`,
      `n=${n}`,
    ]);
  }
  assert.equal(warnings.filter((line) => /Hono 4\.8/.test(line)).length, 1);
});

test("no version of an optional peer is refused at install", () => {
  const { peerDependencies } = JSON.parse(readFileSync(join(root, "package.json")));
  assert.deepEqual(new Set(Object.values(peerDependencies)), new Set(["*"]));
});
