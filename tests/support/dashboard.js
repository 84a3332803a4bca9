import assert from "node:assert/strict";
import { dashboard } from "../../lib/http/mod.ts";
import { openPage } from "./browser.js";
import { serve } from "./http.js";
import { test } from "./test.js";

export const FULL = { token: "secret", showValues: true };

export const pageTest = (name, body) => test(name, body, { needs: "chromium" });

/** Opens a service's dashboard, with `key` open. The test fails if the page throws or asks anywhere else. */
export async function openDashboard(scope, service, { key, browser, ...options } = {}) {
  const handler = dashboard(service, options);
  const posts = [];
  const url = serve(scope, (request, ...rest) => {
    if (request.method === "POST") posts.push(new URL(request.url).searchParams.get("action"));
    return handler(request, ...rest);
  });
  const { page, problems } = await openPage(scope, `${url}/#token=secret`, browser);
  scope.defer(() => assert.deepEqual(problems, []));
  const button = (name, within = page) => within.getByRole("button", { name, exact: true });
  if (key) await button(key).click();
  const sees = (text, within = page) => within.getByText(text).first().waitFor();
  return { page, url, posts, button, sees, dialog: page.getByRole("dialog") };
}

/** Whether the element is wholly inside the window. */
export function isInView(locator) {
  return locator.evaluate((element) => {
    const { top, bottom, left, right } = element.getBoundingClientRect();
    return top >= 0 && left >= 0 && bottom <= innerHeight && right <= innerWidth;
  });
}
