// What a user might run after installing: a roll-out, a CSV into a packed table, and an HTTP client.
// The install test copies it into a new project. It gets the URL of a Redis, and that of a feed.
import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { gzipSync } from "node:zlib";
import { createService, defineDataset, defineTable, fromFile } from "lastgood";
import { connect } from "lastgood/client";
import { csv } from "lastgood/formats";

const [redis, feed] = process.argv.slice(2);
const [worker, ...readers] = [1, 2, 3].map(() => createService({ redis, logger: false }));
async function until(condition) {
  while (!await condition()) await sleep(20);
}

const rules = defineDataset("rules", { rollout: { steps: [1], bake: "200ms" } });
const status = async () => (await worker.bg.status()).find(({ key }) => key === "rules");
const select = (value) => value === "bad" ? assert.fail("Cannot use it") : value;
await worker.bg.publish(rules, "first");
const mirrors = await Promise.all(readers.map(({ bg }) => bg.read(rules, { select }).ready()));
await worker.bg.publish(rules, "good");
await until(() => mirrors.every((mirror) => mirror.get() === "good"));
await worker.bg.publish(rules, "bad");
await until(async () => (await status()).rollout?.state === "halted");
assert.deepEqual(mirrors.map((mirror) => mirror.get()), ["good", "good"]);

const lines = Array.from({ length: 5000 }, (_, id) => `${id},City ${id}\n`);
writeFileSync("cities.csv.gz", gzipSync(`id,name\n${lines.join("")}`));
const cities = defineTable("cities", { key: "id", packed: true });
const parse = csv({ columns: { id: "integer", name: "text" } });
const table = await worker.bg.load(cities, fromFile("cities.csv.gz", { parse }), { every: "1h" })
  .ready();
assert.equal(table.get().size, 5000);

const client = connect(feed);
const overHttp = await client.read(cities).ready();
assert.deepEqual({ ...overHttp.get().get(7) }, { id: 7, name: "City 7" });
assert.equal((await client.read(rules).ready()).get(), "good");

await Promise.all([client, worker, ...readers].map((each) => each.close()));
console.log("done");
