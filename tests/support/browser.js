import { chromium } from "playwright-core";
import { findOnPath } from "../../scripts/tools.mjs";

/** A page in headless Chromium. `problems` collects its errors and its requests to anywhere else. */
export async function openPage(scope, url, options) {
  const browser = await chromium.launch({ executablePath: findOnPath("chromium") });
  scope.defer(() => browser.close());
  const page = await browser.newPage(options);
  const problems = [];
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("console", (line) => /Content Security/.test(line.text()) && problems.push(line.text()));
  page.on("request", (r) => r.url().startsWith(new URL(url).origin) || problems.push(r.url()));
  page.on("dialog", (dialog) => (problems.push(dialog.message()), dialog.dismiss()));
  await page.goto(url);
  return { page, problems };
}
