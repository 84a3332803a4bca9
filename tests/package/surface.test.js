import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import process from "node:process";
import { test } from "../support/test.js";
import { listSurface } from "./surface.js";

const LISTING = new URL("surface.txt", import.meta.url);

test("the public surface is the listed one; UPDATE_SURFACE=1 rewrites the listing", async (scope) => {
  const surface = await listSurface(scope);
  if (process.env.UPDATE_SURFACE) writeFileSync(LISTING, surface);
  assert.deepEqual(surface.split("\n"), readFileSync(LISTING, "utf8").split("\n"));
});
