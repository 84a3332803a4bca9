// An HTTP origin goes down, comes back and then sends a bad value. Needs no Redis.
import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { createService, defineDataset } from "lastgood";

interface Quote {
  price: number;
  currency: string;
}

let price = 100;
let currency = "EUR";
let isRising = true;
const origin = createServer((_, response) =>
  response.end(JSON.stringify({ price: isRising ? ++price : price, currency }))
);
await once(origin.listen(0, "127.0.0.1"), "listening");
const { port } = origin.address() as AddressInfo;

const service = createService({ logger: false });
const { bg } = service;

async function fetchQuote({ signal }: { signal: AbortSignal }): Promise<Quote> {
  const response = await fetch(`http://127.0.0.1:${port}/`, { signal });
  if (!response.ok) throw new Error(`The origin answered ${response.status}`);
  return await response.json() as Quote;
}
const quote = await bg.load("quote", fetchQuote, { every: "300ms" }).ready();

async function readFourTimes(): Promise<void> {
  for (let i = 0; i < 4; i++) {
    await sleep(350);
    const { state, ageMs } = quote.status();
    console.log(`  price ${quote.get().price}, ${state}, ${ageMs} ms old`);
  }
}

function stopOrigin(): Promise<unknown> {
  origin.close().closeAllConnections();
  return once(origin, "close");
}

console.log("The origin is up:");
await readFourTimes();

console.log("The origin is down, and the last good value stays:");
await stopOrigin();
await readFourTimes();

console.log("The origin is back:");
await once(origin.listen(port, "127.0.0.1"), "listening");
await readFourTimes();

// With `rollout`, one reader tries each new version before the others get it.
isRising = false;
const guarded = defineDataset<Quote>("guarded", { rollout: { steps: [1], bake: "500ms" } });
const writer = bg.write(guarded, fetchQuote, { every: "1h" });
const [canary, other] = [bg.read(guarded), bg.read(guarded, { canary: false })];
await Promise.all([canary.ready(), other.ready()]);
while (!(await bg.status()).find(({ key }) => key === "guarded")?.readers) await sleep(50);

const format = ({ price, currency }: Quote): string =>
  price.toLocaleString("en", { style: "currency", currency });
canary.onChange((value) => {
  try {
    console.log(`  the canary shows ${format(value)}`);
  } catch (error) {
    console.log("  the canary cannot show it, and rejects it");
    canary.reject(error);
  }
});

async function rollOut(next: string): Promise<void> {
  currency = next;
  await writer.refresh();
  const verdict = await bg.awaitRollout(guarded).then(() => "It passed", ({ message }) => message);
  await other.refresh();
  console.log(`  ${verdict}\n  all others show ${format(other.get()!)}`);
}

console.log("The origin sends a value that is valid JSON, but breaks the code that uses it:");
await rollOut("euros");

console.log("The origin is mended:");
await rollOut("USD");

await service.close();
await stopOrigin();
