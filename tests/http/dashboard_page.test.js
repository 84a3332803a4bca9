import assert from "node:assert/strict";
import { dashboard } from "../../lib/http/mod.ts";
import { openPage } from "../support/browser.js";
import { publish, startReader, startWorker } from "../support/fleet.js";
import { serve } from "../support/http.js";
import { startRedis } from "../support/redis.js";
import { open } from "../support/services.js";
import { test, until } from "../support/test.js";

const CHROMIUM = { needs: "chromium" };

test("an operator signs in, rolls back by keyboard, and a real reader follows", async (scope) => {
  const redis = await startRedis(scope);
  const { service, bg } = open(scope, { redis: redis.url });
  const url = `${serve(scope, dashboard(service, { token: "secret" }))}/any/path`;
  const { page, problems } = await openPage(scope, url);
  const button = (name) => page.getByRole("button", { name, exact: true });
  await page.getByLabel("Token").fill("secret");
  await page.keyboard.press("Enter");
  await page.getByText("No datasets in this namespace yet").waitFor();

  const worker = await startWorker(scope, redis.url, { every: "1h", immediate: false });
  const { version } = await publish(worker, "good value");
  await publish(worker, "bad value");
  const reader = await startReader(scope, redis.url);
  await reader.holds("bad value");
  await button("k").press("Enter");
  await button("Roll back").press("Enter");
  await button("Yes, roll back").press("Enter");
  await reader.holds("good value");
  await page.getByText(new RegExp(`holds .*${version}`)).waitFor();
  await page.getByText(`:${worker.child.pid}`).waitFor();
  assert.doesNotMatch(await page.content(), /good value|secret/);

  await button("Unpin").click();
  await button("Yes, unpin").click();
  await reader.holds("bad value");
  await button("Pause").click();
  await button("Resume").waitFor();
  assert.equal(await page.locator(":focus").textContent(), "Resume");
  await button("Refresh").click();
  await until(async () => (await bg.status())[0].loads.length === 3);

  await redis.stop();
  await page.getByRole("alert").getByText("Cannot use Redis").waitFor();
  await redis.start();
  await page.getByText("Live", { exact: true }).waitFor();
  assert.deepEqual(problems, []);
}, CHROMIUM);

test("1,000 datasets on a phone: worst first, paged, searchable, and all text", async (scope) => {
  const { service, bg } = open(scope);
  const markup = `zz<img src=x onerror="throw 1">${"w".repeat(200)}`;
  for (let i = 0; i < 999; i++) bg.write(`set:${i}`, () => i, { every: "1h" });
  bg.write(markup, () => Promise.reject(new Error(markup)), { every: "1h", retry: false });
  await until(async () => (await bg.status()).every(({ loads }) => loads.length > 0));
  const { page, problems } = await openPage(scope, serve(scope, dashboard(service)), {
    viewport: { width: 360, height: 700 },
  });
  const names = page.locator("#datasets h2");
  assert.equal(await names.first().textContent(), markup);
  await page.getByText(`LOAD_FAILED: ${markup}`).waitFor();
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
  await page.getByRole("button", { name: "Next" }).click();
  await page.getByText("Page 2 of 40").waitFor();
  await page.keyboard.type("/SET:99");
  await until(async () => await names.count() === 10);
  assert.deepEqual(problems, []);
}, CHROMIUM);

test("a link opens a dataset, and values are shown only when asked for, as text", async (scope) => {
  const { service, bg } = open(scope);
  for (let i = 0; i < 130; i++) await bg.publish(`tenant:${i}`, { name: "<b>old</b>" });
  await bg.publish("tenant:40", { name: "<i>new</i>" });
  const url = serve(scope, dashboard(service, { token: "secret", showValues: true }));
  const { page, problems } = await openPage(scope, `${url}/#token=secret`);
  await page.getByText("Page 1 of 6").waitFor();
  await page.goto(`${url}/#dataset=${encodeURIComponent("tenant%3A40")}`);
  await page.getByText("Page 2 of 6").waitFor();
  await page.getByRole("button", { name: "Changes" }).click();
  await page.getByText(`~ .name: "<b>old</b>" -> "<i>new</i>"`).waitFor();
  await page.keyboard.press("Escape");
  await page.getByRole("button", { name: "Roll back" }).click();
  await page.getByRole("dialog").getByText(`"<i>new</i>" -> "<b>old</b>"`).waitFor();
  assert.deepEqual(problems, []);

  for (const options of [{ token: "secret" }, { showValues: true }]) {
    const request = new Request("http://localhost/?data&diff=tenant%253A40", {
      headers: { authorization: "Bearer secret" },
    });
    assert.equal((await dashboard(service, options)(request)).status, 403);
  }
}, CHROMIUM);
