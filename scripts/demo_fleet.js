// Runs examples/fleet/ on a throwaway Redis, and prints what its four processes do.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { root, RUN, start } from "../tests/support/process.js";
import { startRedis } from "../tests/support/redis.js";
import { Scope, until } from "../tests/support/test.js";

const startedAt = Date.now();
const print = (who, text) =>
  console.log(
    `${((Date.now() - startedAt) / 1000).toFixed(2).padStart(6)}s  ${who.padEnd(12)} ${text}`,
  );

await Scope.run(async (scope) => {
  const redis = await startRedis(scope);
  const folder = scope.directory();
  const env = { LASTGOOD_REDIS_URL: redis.url, LASTGOOD_LEASE: "2s" };
  const loaders = [];
  print("demo", "started Redis. The source is a folder that gains a file after each load");

  function launch(role, runtime) {
    const member = start(
      scope,
      [...RUN[runtime], join(root, `examples/fleet/${role}.ts`), folder],
      { env },
    );
    member.name = `${runtime} ${role}`;
    createInterface({ input: member.child.stderr }).on("line", (line) => print(member.name, line));
    createInterface({ input: member.child.stdout }).on("line", (line) => {
      print(member.name, line);
      if (role === "worker") writeFileSync(join(folder, `${loaders.push(member)}.txt`), "hello");
    });
    return member;
  }
  const [readers, workers] = ["reader", "worker"].map((role) =>
    ["deno", "bun"].map((runtime) => launch(role, runtime))
  );
  async function follow(loads) {
    const target = loaders.length + loads;
    await until(() => loaders.length >= target);
    await until(() =>
      readers.every(({ stdout }) => stdout.includes(`has a listing of ${loaders.length - 1}`))
    );
  }

  await follow(5);
  await loaders.at(-1).kill("SIGKILL");
  print("demo", `killed the ${loaders.at(-1).name}`);
  await follow(4);

  print("demo", "asking the rest to stop");
  await Promise.all(
    [...workers, ...readers].filter(({ running }) => running).map(async (member) => {
      member.signal("SIGTERM");
      print(member.name, `exited with code ${(await member.exited).code}`);
    }),
  );
});
