import assert from "node:assert/strict";
import { Cluster } from "ioredis";
import { internalsOf } from "../../lib/service/internals.ts";
import { defineTables } from "../../mod.ts";
import { FULL, isInView, openDashboard, pageTest } from "../support/dashboard.js";
import { OTHER } from "../support/process.js";
import { startRedis } from "../support/redis.js";
import { startFleet, startMortalReader, untilReported } from "../support/rollouts.js";
import { open } from "../support/services.js";
import { products } from "../support/tables.js";
import { until } from "../support/test.js";
import { startCluster } from "../support/topologies.js";

const SLOW = { steps: [1, "50%"], bake: "10m" };

/** Presses Tab until the button has the focus, and then Enter. */
async function pressByKeyboard({ page }, name) {
  await page.getByRole("button", { name, exact: true }).first().waitFor();
  await until(async () => {
    await page.keyboard.press("Tab");
    return await page.evaluate(() => document.activeElement.textContent) === name;
  });
  await page.keyboard.press("Enter");
}

pageTest(
  "a roll-out shows its steps and holders, and is promoted by keyboard on a dark phone",
  async (scope) => {
    const fleet = await startFleet(scope, (await startRedis(scope)).url, { policy: SLOW });
    await fleet.publish("second");
    const browser = { viewport: { width: 360, height: 640 }, colorScheme: "dark" };
    const board = await openDashboard(scope, fleet.service, { ...FULL, browser });
    const { page, sees, dialog, button } = board;
    await sees(/Rolling out: step 1 of 2, with 1 reader so far, about 20m left/);
    await pressByKeyboard(board, "k");
    const panel = page.getByRole("region", { name: "Roll-out" });
    for (
      const text of [
        /1 reader: \d+(\.\d)?m left/,
        "50% of readers",
        /New .*held by 1 reader/,
        /Stable .*held by 3 readers/,
      ]
    ) await sees(text, panel);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);

    await pressByKeyboard(board, "Promote");
    await sees('~ .word: "first" -> "second"', dialog);
    assert.ok(await isInView(dialog) && await isInView(button("Yes, promote")));
    assert.equal(
      await dialog.evaluate((each) => getComputedStyle(each).backgroundColor),
      "rgb(25, 30, 37)",
    );
    await pressByKeyboard(board, "Yes, promote");
    await fleet.allHold("second");
    await sees("Promote k: done");
  },
);

pageTest("Promote does not release a version that came after the question", async (scope) => {
  const fleet = await startFleet(scope, (await startRedis(scope)).url, { policy: SLOW });
  await fleet.publish("second");
  const { button, sees } = await openDashboard(scope, fleet.service, { ...FULL, key: "k" });
  await button("Promote").click();
  await fleet.publish("unseen");
  await button("Yes, promote").click();
  await sees("is not the latest any more");
  assert.deepEqual(fleet.holders("unseen"), []);
});

pageTest(
  "a deadly version halts and shows who died of it, and a bad one that passed is rejected",
  async (scope) => {
    const { url: redis } = await startRedis(scope);
    const fleet = await startFleet(scope, redis, {
      count: 0,
      policy: { steps: [1], bake: "500ms" },
    });
    const readers = await Promise.all(
      [0, 1, 2].map(() => startMortalReader(scope, OTHER, { redis })),
    );
    await untilReported(fleet.status, 3);
    const { page, button, sees, dialog } = await openDashboard(scope, fleet.service, {
      ...FULL,
      key: "k",
    });
    await fleet.publish("exit now");
    const panel = page.getByRole("region", { name: "Roll-out" });
    const victim = await until(() => readers.find(({ running }) => !running));
    await sees(
      new RegExp(`Halted in step 1 of 1, at .*, by the reader .*:${victim.child.pid}: `),
      panel,
    );
    await sees('~ .word: "first" -> "exit now"', panel);
    await sees(/Halted .*held by 0 readers/, panel);
    assert.match(await page.title(), /^\(1\) 1 halted/);
    await sees("Halted", page.locator("#counts"));

    await fleet.publish("wrong");
    await fleet.settled();
    await panel.waitFor({ state: "detached" });
    await button("Changes").first().click();
    await sees('~ .word: "first" -> "wrong"', dialog);
    await button("Close").click();
    await button("Reject").click();
    await sees('~ .word: "wrong" -> "first"', dialog);
    await dialog.getByLabel("Reason").fill("prices are off");
    await button("Yes, reject").click();
    await sees(/Rejected, at .*: prices are off/, panel);
    const survivors = readers.filter(({ running }) => running);
    await until(() => survivors.every((reader) => reader.words().at(-1) === "first"));

    await survivors[0].kill();
    await sees("Lost readers", page.locator("#counts"));
    assert.match(await page.title(), /1 halted, 1 lost/);
  },
);

pageTest(
  "on a Cluster, several tables show under one version, among 1,000 readers",
  async (scope) => {
    const { shards } = await startCluster(scope);
    const redis = new Cluster([{ host: "127.0.0.1", port: shards[0].port }], { lazyConnect: true });
    scope.defer(() => redis.disconnect());
    const { service, bg } = open(scope, { redis });
    const shop = defineTables("shop", {
      tables: { items: { key: "id", packed: true }, prices: { key: "id" } },
    });
    const first = await bg.publish(shop, { items: products(5000), prices: [] });
    const { version } = await bg.publish(shop, { prices: products(2) });
    bg.read("misspelt");
    const { datasets } = internalsOf(service).backend;
    const { page, button, sees, dialog } = await openDashboard(scope, service, {
      ...FULL,
      key: "shop",
    });
    await sees("items: 5,000 rows, packed · prices: 2 rows");
    await sees(/packed: \d+ kB in a reader/);
    await sees("but no writer");
    await Promise.all(Array.from({ length: 1000 }, (_, i) => {
      const note = {
        reader: `r${i}@host:${i}`,
        version: i < 990 ? version : first.version,
        push: true,
      };
      return datasets.reportReader("shop", { now: { ...note, note } });
    }));
    await sees(/^990 readers: /);
    await sees(/^10 readers: /);
    await button("Show all 1000").click();
    await until(async () => await page.getByText(/^host:\d+/).count() === 1000);
    await button("Roll back").click();
    await sees("- .prices[1]", dialog);
    await button("Yes, roll back").click();
    await button("Unpin").waitFor();
  },
);

pageTest(
  "under a read-only Redis user, the page shows all, and says why an action fails",
  async (scope) => {
    const redis = await startRedis(scope);
    const rules =
      "on >pw %R~lastgood:default:* &lastgood:default:* +@connection -@dangerous +@read +subscribe +unsubscribe +time";
    await redis.call("ACL", "SETUSER", "reader", ...rules.split(" "));
    const fleet = await startFleet(scope, redis.url, { policy: SLOW });
    await fleet.publish("bad");
    const { service } = open(scope, { redis: redis.url.replace("//", "//reader:pw@") });
    const { button, sees } = await openDashboard(scope, service, { ...FULL, key: "k" });
    await sees(/Halted in step 1 of 2.*bad does not work/);
    await sees('~ .word: "first" -> "bad"');
    await button("Pause").click();
    await sees(/Pause k: failed\. .*(NOPERM|permission)/i);
  },
);
