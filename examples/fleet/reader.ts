// Usage: REDIS_URL=redis://localhost bun reader.ts
import process from "node:process";
import { createService, optionsFromEnv } from "lastgood";
import { files } from "./dataset.ts";

const service = createService(optionsFromEnv());
const mirror = service.bg.read(files);

mirror.onChange((listing) => console.log(`has a listing of ${listing.size}`));
process.once("SIGTERM", () => service.close());
