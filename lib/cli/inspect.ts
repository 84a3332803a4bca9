// The commands that only look.
import { setTimeout as sleep } from "node:timers/promises";
import { type Dataset, type DatasetName, defineDataset, idOf } from "../bg/dataset.ts";
import type { Mirror } from "../bg/read/handle.ts";
import { parseRecord } from "../bg/record/record.ts";
import { isPinnedByOperator, servedEntry } from "../bg/record/served.ts";
import { rolloutStatusOf } from "../bg/rollout/status.ts";
import { formatDuration } from "../base/duration.ts";
import { messageOf } from "../base/errors.ts";
import { internalsOf } from "../service/internals.ts";
import { toJson } from "../base/json.ts";
import { show } from "../base/text.ts";
import type { Invocation } from "./invocation.ts";
import { formatBytes, print, printJson, printTable, warn } from "./terminal.ts";
import { anyTablesLike } from "../bg/table/tables_definition.ts";
import { linesOf } from "../bg/operate/diff_text.ts";
import { displayCodecOf } from "../bg/operate/versions.ts";
import { parseVersion, UsageError } from "./args.ts";

export async function history(run: Invocation): Promise<void> {
  const service = await run.connect();
  const name = await run.dataset();
  const entries = await service.bg.history(name);
  if (run.flags.has("json")) return printJson(entries);
  const record = parseRecord(await internalsOf(service).backend.datasets.read(idOf(name)));
  const note = isPinnedByOperator(record) ? "pinned" : "serving";
  const rollout = rolloutStatusOf(record, internalsOf(service).backend.now());
  printTable(
    [
      "VERSION",
      "PUBLISHED",
      "SIZE",
      ...record.table ? ["ROWS", "ADDED", "CHANGED", "REMOVED"] : [],
      "",
    ],
    entries.map(({ version, publishedAt, bytes, rows, added, changed, removed }) => [
      String(version),
      new Date(publishedAt).toISOString(),
      formatBytes(bytes),
      ...record.table ? [rows, added, changed, removed].map(String) : [],
      version === servedEntry(record)?.version
        ? note
        : version === rollout?.version
        ? rollout.state === "halted" ? "halted" : "rolling out"
        : "",
    ]),
  );
}

/** "previous" is the version before the one that is served. */
export async function versionOf(
  run: Invocation,
  text: string | undefined,
): Promise<number | undefined> {
  if (text?.trim().toLowerCase() !== "previous") return parseVersion(text);
  return await internalsOf(await run.connect()).operator.previous(idOf(await run.dataset()));
}

export async function get(run: Invocation): Promise<void> {
  const version = await versionOf(run, run.words[1]);
  const name = await run.dataset();
  const indent = run.flags.has("json") ? undefined : 2;
  if (version !== undefined) {
    return printJson(
      await internalsOf(await run.connect()).versionsOf(idOf(name)).get({ version }),
      indent,
    );
  }
  const mirror = await mirrorOf(run, name);
  await mirror.refresh();
  const { state, ageMs } = mirror.status();
  if (state === "empty") throw new Error(`${show(name.key)} has no value`);
  if (state === "stale") warn(`lastgood: this value is stale, ${formatDuration(ageMs!)} old`);
  printJson(mirror.get(), indent);
}

export async function diff(run: Invocation): Promise<void> {
  const [from, to] = [await versionOf(run, run.words[1]), await versionOf(run, run.words[2])];
  const limit = run.flag("limit")?.trim() ?? "100";
  if (!/^\d{1,9}$/.test(limit)) {
    throw new UsageError(`Cannot use ${show(limit)} as --limit: expected a count`);
  }
  const versions = internalsOf(await run.connect()).versionsOf(idOf(await run.dataset()));
  const found = await versions.compare({ from, to, limit: Number(limit) });
  if (run.flags.has("json")) return printJson(found.diff);
  const [counts, ...lines] = linesOf(found.diff);
  for (const line of [`${counts}, from version ${found.from} to ${found.to}`, ...lines]) {
    print(line);
  }
}

export async function watch(run: Invocation): Promise<void> {
  const stopped = run.stopped();
  const name = await run.dataset();
  const service = await run.connect();
  // Only a value tells which codec to use.
  while ((await service.bg.history(name)).length === 0) {
    if (await Promise.race([stopped.then(() => true), sleep(250)])) return;
  }
  const mirror = await mirrorOf(run, name);
  service.subscribe((event) => {
    if (event.type === "redis:up") warn("lastgood: Redis is back");
    if ("error" in event) warn(`lastgood: ${messageOf(event.error)}`);
  });
  mirror.onChange((value) => {
    const { version, publishedAt } = mirror.status();
    const time = new Date(publishedAt!).toISOString();
    run.report({ version, publishedAt, value }, `${time} ${version} ${toJson(value)}`);
  });
  await stopped;
}

async function mirrorOf(run: Invocation, name: DatasetName): Promise<Mirror<unknown>> {
  const service = await run.connect();
  const { datasets } = internalsOf(service).backend;
  const entry = servedEntry(parseRecord(await datasets.read(idOf(name))));
  const bytes = entry && await datasets.fetch(idOf(name), entry.version);
  const codec = bytes && await displayCodecOf(bytes);
  const { key, schemaVersion } = name;
  const dataset = entry?.table
    ? anyTablesLike(key, { schemaVersion, codec }, entry.table)
    : defineDataset(key, { schemaVersion, codec });
  return service.bg.read(dataset as Dataset<unknown>, { freeze: false, canary: false });
}
