// The 411,961 rows of @ip-location-db/asn, gzipped, from a URL to typed rows.
import { Buffer } from "node:buffer";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import process from "node:process";
import { gzipSync } from "node:zlib";
import Papa from "papaparse";
import { HINTS, hintsOf } from "../../lib/bg/write/loader/hints.ts";
import { csv } from "../../lib/formats/mod.ts";
import { fromUrl } from "../../mod.ts";
import { parseTime, watched } from "../support/cities.js";
import { answer, fromCopy, say, startCopy } from "../support/copy.js";
import {
  elapsed,
  heap,
  interleave,
  report,
  role,
  roleArgs,
  settledHeap,
} from "../support/measure.js";

const columns = { start: "integer", end: "integer", asn: "integer", name: "text" };
const readText = () =>
  readFileSync(
    new URL("../../node_modules/@ip-location-db/asn/asn-ipv4-num.csv", import.meta.url),
    "utf8",
  );

if (role === "origin") await serve();
else if (role === "memory") say(await peakMemory(roleArgs[0]));
else await measure();
process.exit(0);

/** The path says how many times over. */
async function serve() {
  const file = gzipSync(readText());
  const server = createServer(({ url }, response) =>
    response.end(Buffer.concat(Array(Number(url.slice(1))).fill(file)))
  );
  await once(server.listen(0, "127.0.0.1"), "listening");
  say(`http://127.0.0.1:${server.address().port}`);
  await answer(() => {});
}

/** Takes the rows one by one, as a table does, but keeps none. */
async function stream(url, onRow) {
  const loader = fromUrl(url, { parse: csv({ header: false, columns }) });
  const hints = { ...hintsOf({}), maxTableBytes: 2 ** 30, loader };
  let count = 0;
  for await (const row of await loader({ signal: new AbortController().signal, [HINTS]: hints })) {
    count += Math.sign(row.end);
    onRow?.(count);
  }
  if (count < 400_000) throw new Error(`Only ${count} rows`);
}

/** What is alive, in the heap and in buffers. */
async function peakMemory(url) {
  function inUse() {
    globalThis.Bun ? Bun.gc(true) : globalThis.gc();
    return (heap() + process.memoryUsage().external) / 1e6;
  }
  let peak = 0;
  await stream(url, (count) => count % 50_000 === 0 && (peak = Math.max(peak, inUse())));
  return peak;
}

async function measure() {
  const origin = startCopy("origin");
  const url = await origin.next();
  const text = readText();
  const withPapa = () =>
    Papa.parse(text, { skipEmptyLines: true }).data
      .map(([start, end, asn, name]) => ({ start: +start, end: +end, asn: +asn, name }));
  const times = await interleave({
    lastgood: () => elapsed(() => stream(`${url}/1`)),
    papaparse: () => elapsed(withPapa),
  }, { rounds: 7, warmUp: 1 });
  report("Gzipped CSV: from a URL to typed rows", "ms", times);

  const parse = await parseTime(withPapa(), 3);
  await settledHeap();
  const { stall } = await watched(() => stream(`${url}/1`));
  report("Gzipped CSV: longest stall", "ms", { lastgood: stall, "a parse": parse });
  report("Gzipped CSV, 10× the size: memory for reading", "MB", {
    lastgood: await fromCopy("memory", `${url}/10`),
    "1× the size": await fromCopy("memory", `${url}/1`),
  });
  await origin.end();
}
