import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { hasCode } from "../base/errors.ts";
import { type DatasetName, defineDataset, nameOf } from "../bg/dataset.ts";
import { hasToken } from "../http/dashboard/guard.ts";
import { parseOrigins } from "../http/feed/cors.ts";
import { serveFeed } from "../http/feed/serve_feed.ts";
import { type Handler, text } from "../http/handler.ts";
import { internalsOf } from "../service/internals.ts";
import type { Service } from "../service/service.ts";
import type { Invocation } from "./invocation.ts";
import { addressOf, listen } from "./server.ts";
import { warn } from "./terminal.ts";

/** Starts even while Redis is down, and serves once it is back. */
export async function serve(run: Invocation): Promise<void> {
  const address = addressOf(run, "4701");
  const token = run.flag("token") ?? (process.env.LASTGOOD_FEED_TOKEN?.trim() || undefined);
  const authorize = token === undefined
    ? undefined
    : (request: Request) => hasToken(request, token);
  const cors = parseOrigins(run.flags.get("cors"));
  const stopped = run.stopped();
  const service = run.openOperator({ logger: { warn } });

  let handler: Handler = () => text(503, "The feed cannot read Redis", { "retry-after": "1" });
  /** Resolves to false while Redis is down, since only Redis can say which version a key means. */
  async function start(): Promise<boolean> {
    try {
      const datasets = await Promise.all(
        run.words.map((key) => datasetOf(service, key, run.flag("schema-version"))),
      );
      handler = serveFeed(service, { datasets, authorize, cors });
      return true;
    } catch (error) {
      if (hasCode(error, "UNAVAILABLE")) return false;
      throw error;
    }
  }

  let hasStarted = await start();
  const url = await listen(address, (request) => handler(request));
  const who = token
    ? "It needs the token."
    : "It is open to all who can reach it, since there is no --token.";
  run.report(
    { url, keys: run.words, open: !token },
    `The feed of ${run.words.join(", ")} is at ${url}. ${who}`,
  );
  while (!hasStarted && await Promise.race([stopped, sleep(500, true)])) hasStarted = await start();
  await stopped;
}

/** A key means its only stored version. One that is not stored yet means the dataset without a version. */
async function datasetOf(
  service: Service,
  key: string,
  schemaVersion?: string,
): Promise<DatasetName> {
  const dataset = defineDataset(key, { schemaVersion });
  if (schemaVersion !== undefined) return dataset;
  return await internalsOf(service).operator.resolve(key).then(
    nameOf,
    (error) => hasCode(error, "NOT_FOUND") ? dataset : Promise.reject(error),
  );
}
