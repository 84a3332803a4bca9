// Usage: REDIS_URL=redis://localhost PORT=3000 bun server.ts
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import process from "node:process";
import { createService, optionsFromEnv } from "lastgood";

const MAX_RULES = 200;

const { bg } = createService(optionsFromEnv());
const rules = await bg.read<string[]>("rules").ready();

// The kind of bug that no schema knows about: a fixed limit, and a crash when the data passes it.
function checkSize({ length }: readonly string[]): void {
  if (length <= MAX_RULES) return void console.log(`holds ${length} rules`);
  console.log(`crashes on ${length} rules`);
  process.exit(1);
}
checkSize(rules.get());
rules.onChange(checkSize);

const server = createServer((_, response) => response.end(`${rules.get().length} rules`));
server.listen(Number(process.env.PORT ?? 3000), "127.0.0.1", () => {
  console.log(`listens on port ${(server.address() as AddressInfo).port}`);
});
