// Usage: REDIS_URL=redis://localhost deno run -A worker.ts FOLDER. Start as many as you like.
import { readdir, stat } from "node:fs/promises";
import { join } from "node:path";
import process from "node:process";
import { createService, optionsFromEnv } from "lastgood";
import { files } from "./dataset.ts";

const folder = process.argv[2];
const service = createService(optionsFromEnv());

service.bg.write(files, async () => {
  const listing = new Map();
  for (const name of await readdir(folder)) {
    const { size, mtime } = await stat(join(folder, name));
    listing.set(name, { bytes: size, modified: mtime });
  }
  return listing;
}, { every: "1s" });

service.subscribe((event) => {
  if (event.type === "load:success") console.log(`loaded (${event.trigger})`);
});
process.once("SIGTERM", () => service.close());
