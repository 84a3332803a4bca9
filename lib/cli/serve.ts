import process from "node:process";
import { hasCode } from "../base/errors.ts";
import { type DatasetName, defineDataset, labelOf, nameOf } from "../bg/dataset.ts";
import { hasToken } from "../http/dashboard/guard.ts";
import { serveFeed } from "../http/feed/serve_feed.ts";
import { internalsOf } from "../service/internals.ts";
import type { Service } from "../service/service.ts";
import type { Invocation } from "./invocation.ts";
import { addressOf, listen } from "./server.ts";
import { warn } from "./terminal.ts";

/** Starts even while Redis is down, and serves once it is back. */
export async function serve(run: Invocation): Promise<void> {
  const address = addressOf(run, "4701");
  const token = run.flag("token") ?? (process.env.LASTGOOD_FEED_TOKEN?.trim() || undefined);
  const stopped = run.stopped();
  const service = run.openOperator({ logger: { warn } });
  const datasets = await Promise.all(
    run.words.map((key) => datasetOf(service, key, run.flag("schema-version"))),
  );
  const authorize = token === undefined
    ? undefined
    : (request: Request) => hasToken(request, token);
  const url = await listen(
    address,
    serveFeed(service, { datasets, authorize, cors: run.flags.get("cors") }),
  );
  const who = token
    ? "It needs the token."
    : "It is open to all who can reach it, since there is no --token.";
  run.report(
    { url, datasets, open: !token },
    `The feed of ${datasets.map(labelOf).join(", ")} is at ${url}. ${who}`,
  );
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
    (error) => hasCode(error, "NOT_FOUND", "UNAVAILABLE") ? dataset : Promise.reject(error),
  );
}
