// What an operator does to the page in an incident.
import assert from "node:assert/strict";
import * as v from "valibot";
import { z } from "zod";
import { changes, defineDataset, defineTable } from "../../mod.ts";
import { FULL, isInView, openDashboard, pageTest } from "../support/dashboard.js";
import { startReader } from "../support/fleet.js";
import { startProxy } from "../support/proxy.js";
import { startRedis } from "../support/redis.js";
import { ON_REQUEST, open } from "../support/services.js";
import { product, PRODUCTS, products, repriced } from "../support/tables.js";
import { gate, until } from "../support/test.js";

const range = (from, length) => Array.from({ length }, (_, i) => from + i);

pageTest(
  "each kind of change shows, and the rest can be reached, also before a roll-back",
  async (scope) => {
    const { service, bg } = open(scope);
    const rows = products(100);
    await bg.publish(PRODUCTS, rows);
    const put = [...repriced(rows, 0, 30).put, ...range(200, 5).map((id) => product(id))];
    await bg.publish(PRODUCTS, changes({ put, remove: range(90, 5) }));
    const { page, button, sees, dialog } = await openDashboard(scope, service, {
      ...FULL,
      key: "products",
    });
    await sees(/\d:\d\d.*, 5 added, 30 changed, 5 removed/);
    for (const [name, added, removed] of [["Changes", 204, 94], ["Roll back", 94, 204]]) {
      await button(name).click();
      await sees(`+ [${added}]`, dialog);
      await sees(`- [${removed}]`, dialog);
      await button("Show more (10 left)").click();
      await sees("~ [29]", dialog);
      await page.keyboard.press("Escape");
    }
    assert.equal((await bg.status())[0].pinned, false);
  },
);

pageTest("a double click acts once, and a running load holds no request open", async (scope) => {
  const { service, bg } = open(scope);
  let [loads, hold] = [0, undefined];
  await bg.write("k", async () => (await hold?.promise, ++loads), { every: "1h", immediate: false })
    .refresh();
  const { page, posts, button, sees } = await openDashboard(scope, service, { ...FULL, key: "k" });
  await button("Pause").dblclick({ delay: 100 });
  await sees("Pause k: done");
  await button("Refresh").dblclick({ delay: 100 });
  await until(() => loads === 2);

  hold = gate();
  await button("Refresh").click();
  await sees("Refresh k: requested");
  await sees(/loading for \d/);
  for (let i = 0; i < 5; i++) await button("Refresh").click({ force: true });
  await sees(/loading for [2-9]/);
  assert.equal(await page.locator("#live").textContent(), "Live");
  hold.resolve();
  await until(async () => await button("Refresh").getAttribute("aria-disabled") === null);
  assert.deepEqual([posts, loads, (await bg.status())[0].paused], [
    ["pause", "refresh", "refresh"],
    3,
    true,
  ]);
});

pageTest(
  "a dataset that is acted on stays in view on its page, and through a reload",
  async (scope) => {
    const { service, bg } = open(scope);
    for (const i of range(0, 60)) await bg.publish(`set:${i}`, 1);
    await bg.publish("set:40", 2);
    const { page, button, sees } = await openDashboard(scope, service, FULL);
    await button("Next").click();
    await button("set:40").click();
    await button("Roll back").click();
    await button("Yes, roll back").click();
    await button("Unpin").waitFor();
    // The driver scrolls as it likes when it has to retry a click, so it must have no reason to.
    await until(async () => await button("Pause").getAttribute("aria-disabled") === null);
    await button("set:40").evaluate((element) => element.scrollIntoView({ block: "center" }));
    await button("Pause").click();
    await button("Resume").waitFor();
    await sees("Page 2 of 3");
    assert.ok(await isInView(button("set:40")));
    await page.reload();
    await button("Unpin").waitFor();
    assert.ok(await isInView(button("set:40")));
  },
);

pageTest("without showValues, no error shows a value or a key of the data", async (scope) => {
  const { service, bg } = open(scope);
  const scores = defineDataset("scores", {
    schema: v.record(v.string(), v.pipe(v.number(), v.maxValue(100))),
  });
  const users = (name, schema) => defineTable(name, { key: "mail", schema });
  const mail = 'bob"@example.com';
  const failing = [
    [scores, { bob: 950 }],
    [users("twice"), [{ mail }, { mail }]],
    [users("strict", z.strictObject({ mail: z.string() })), [{ mail, bob: 950 }]],
    [defineDataset("odd"), { [mail]: { bob: () => {} } }],
  ];
  for (const [dataset, value] of failing) {
    await assert.rejects(bg.write(dataset, () => value, ON_REQUEST).refresh(), /bob/);
  }
  await bg.publish("read", { bob: 950 });
  bg.read({ ...scores, key: "read" });
  assert.doesNotMatch(
    (await bg.status()).find(({ key }) => key === "scores").lastError.message,
    /950/,
  );

  const { page, sees, button } = await openDashboard(scope, service);
  await sees("A key comes twice in one load");
  await sees("Refused by 1 of its readers: The schema refused a part of the value");
  for (const key of ["scores", "twice", "strict", "odd", "read"]) {
    await button(key).click();
    await page.locator(`[data-id="${key}"] .details`).waitFor();
    assert.doesNotMatch(await page.locator("main").innerText(), /bob|example|\b950\b/);
  }
  await (await openDashboard(scope, service, FULL)).sees("@example.com");
});

pageTest(
  "changes name what they are compared with, in view, and unpinning asks first",
  async (scope) => {
    const { service, bg } = open(scope);
    let n = 0;
    const writer = bg.write("k", () => ({ n: ++n }), {
      ...ON_REQUEST,
      immediate: false,
      history: 30,
    });
    const pinned = await writer.refresh();
    await bg.pin("k", pinned.version);
    while (n < 40) await writer.refresh();
    const { page, button, sees, dialog } = await openDashboard(scope, service, {
      ...FULL,
      key: "k",
    });
    await button("Changes").last().click();
    await sees(new RegExp(`compared with that of .*\\(${pinned.version}\\)`), dialog);
    await sees("Versions between these two may no longer be kept", dialog);
    assert.ok(await isInView(dialog));
    await button("Close").click();
    await button("Changes").first().click();
    await sees("~ .n: 39 -> 40", dialog);
    assert.doesNotMatch(await dialog.innerText(), /no longer be kept/);
    await button("Close").click();

    await button("Unpin").click();
    await sees("Unpin k?", dialog);
    await sees("~ .n: 1 -> 40", dialog);
    await button("Cancel").click();
    assert.equal((await bg.status())[0].pinned, true);
    await button("Unpin").click();
    await writer.refresh();

    await page.locator(`li[data-id="${(await bg.history("k"))[0].version}"]`).first().waitFor();
    await button("Yes, unpin").click();
    // A version has come that was not previewed, so the page asks again.
    await sees("~ .n: 1 -> 41", dialog);
    await button("Yes, unpin").click();
    await sees("Unpin k: done");
  },
);

pageTest(
  "each reader has its own reason, and the row counts those on another version",
  async (scope) => {
    const { url: redis } = await startRedis(scope);
    const { service, bg } = open(scope, { redis });
    await bg.publish("k", "first");
    for (const reason of ["no tax rate", "no currency"]) {
      const select = (value) => value === "second" ? assert.fail(reason) : value;
      await open(scope, { redis }).bg.read("k", { select }).ready();
    }
    const [slow, frozen] = [
      await startReader(scope, redis, { push: false }),
      await startReader(scope, redis),
    ];
    await Promise.all([slow.ready(), frozen.ready()]);
    await until(async () => (await bg.status())[0].readers === 4);
    frozen.signal("SIGSTOP");
    await bg.publish("k", "second");
    const { page, sees } = await openDashboard(scope, service, { key: "k" });
    await sees("Not on the served version: 4 readers");
    const items = page.getByRole("region", { name: "Readers" }).getByRole("listitem");
    for (const reason of ["no tax rate", "no currency"]) {
      await items.filter({ hasText: reason })
        .waitFor();
    }
    await sees("It has push: false", items.filter({ hasText: `:${slow.child.pid}` }));
    await sees(/has not reported for/, items.filter({ hasText: `:${frozen.child.pid}` }));
  },
);

pageTest("the page is not live while Redis stalls, and its banner stays in view", async (scope) => {
  const redis = await startRedis(scope);
  const proxy = await startProxy(scope, redis.port);
  const { service, bg } = open(scope, { redis: proxy.url, redisTimeout: "20s" });
  for (const i of range(0, 25)) await bg.publish(`set:${i}`, 1);
  const { page, sees } = await openDashboard(scope, service);
  const says = (text) => page.locator("#live", { hasText: text }).waitFor();
  await says(/^Live/);
  proxy.delayMs = 1500;
  await says("Not live");
  proxy.delayMs = 0;
  await says(/^Live/);
  proxy.partition();
  const stoppedAt = Date.now();
  await page.mouse.wheel(0, 5000);
  await sees("This is as of");
  const shownAt = await page.getByRole("alert").evaluate(({ textContent }) =>
    Date.parse(
      `${new Date().toDateString()} ${/as of (.*)\./.exec(textContent)[1].replace(/\s/g, " ")}`,
    )
  );
  assert.ok(shownAt <= stoppedAt, `${shownAt - stoppedAt} ms after Redis's last answer`);
  assert.ok(await page.evaluate(() => scrollY > 500) && await isInView(page.getByRole("alert")));
  assert.equal(await page.title(), "lastgood: Not live");
  proxy.heal();
  proxy.cut();
});

pageTest(
  "errors are readable, a schema version is found, and a misspelt key is listed",
  async (scope) => {
    const { service, bg } = open(scope, { redis: (await startRedis(scope)).url });
    bg.write("lines", () => Promise.reject(new Error("first\nsecond")), ON_REQUEST);
    bg.write("object", () => Promise.reject({ status: 503, body: "private" }), ON_REQUEST);
    await bg.publish(defineDataset("prices", { schemaVersion: "2027a" }), 1);
    bg.read(defineDataset("prices", { schemaVersion: "2027" }));
    bg.read("pricse");
    const { page, sees } = await openDashboard(scope, service);
    await sees("An object was thrown: { status: 503, body }");
    await until(async () =>
      (await page.locator('[data-id="lines"] .error').innerText()).endsWith("first\nsecond")
    );
    await sees("It has 1 reader but no writer", page.locator('[data-id="pricse"]'));
    await page.getByLabel("Search datasets").fill("2027a");
    await until(async () =>
      String(await page.locator("#datasets h2").allTextContents()) === "prices (schema 2027a)"
    );
    // The misspelt version does not make the key ambiguous.
    assert.equal(await bg.get("prices"), 1);
  },
);
