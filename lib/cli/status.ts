import { idOf, labelOf } from "../bg/dataset.ts";
import type { DatasetStatus } from "../bg/record/status.ts";
import { type Condition, conditionsOf, worstFirst } from "../bg/operate/conditions.ts";
import { formatDuration } from "../base/duration.ts";
import { internalsOf } from "../service/internals.ts";
import { show } from "../base/text.ts";
import type { Invocation } from "./invocation.ts";
import { type Cell, formatBytes, print, printJson, printTable } from "./terminal.ts";

const COLUMNS = "KEY,STATE,AGE,NEXT RUN,DURATION,SIZE,WORKERS,READERS,LAST ERROR".split(",");

/** What fails `--check`, besides a value that is stale or missing. */
const FAILING: Partial<Record<Condition, string>> = {
  "readers lost": "With most of the readers that took the served version lost",
  halted: "With a version that has halted or was rejected",
  stuck: "With a roll-out that no process is moving on",
  "readers behind": "With readers that are behind",
};

export async function status(run: Invocation): Promise<void> {
  const service = await run.connect();
  const { backend, namespace } = internalsOf(service);
  const id = run.words.length > 0 ? idOf(await run.dataset()) : undefined;
  const all = (await service.bg.status()).filter((each) => !id || idOf(each) === id);
  if (run.flags.has("json")) printJson(all);
  else if (all.length > 0) printTable(COLUMNS, worstFirst(all).map((s) => rowOf(s, backend.now())));
  else print(`No datasets in the namespace ${show(namespace)}. Is a worker running?`);
  if (id && !run.flags.has("json")) all.forEach(printDetails);
  const unwell = all.filter(({ state }) => state !== "fresh").length;
  if (!run.flags.has("check")) return;
  // Or a wiped Redis with no workers left would pass.
  if (all.length === 0) throw new Error("There is no dataset to check");
  if (unwell > 0) throw new Error(`Stale or without a value: ${unwell} of ${all.length}`);
  for (const [condition, words] of Object.entries(FAILING)) {
    const count = all.filter((each) => conditionsOf(each).includes(condition as Condition)).length;
    if (count > 0) throw new Error(`${words}: ${count} of ${all.length}`);
  }
}

function rowOf(status: DatasetStatus, now: number): Cell[] {
  const { state, ageMs, nextRunAt, loads, bytes, lastError } = status;
  const others = conditionsOf(status).filter((word) => word !== state);
  const colour = state !== "fresh" || others.some((condition) => condition in FAILING)
    ? "red"
    : others.length > 0
    ? "yellow"
    : "green";
  const unwell = Object.entries({ behind: status.readersBehind, lost: status.readersLost })
    .filter(([, count]) => count > 0).map(([word, count]) => `${count} ${word}`);
  const error = lastError?.message.replace(/^(.{100}).+/su, "$1…");
  return [
    labelOf(status),
    { text: [state, ...others].join(", "), colour },
    ageMs === undefined ? "-" : formatDuration(ageMs),
    nextRunAt === undefined || status.writers === 0
      ? "-"
      : `in ${formatDuration(Math.max(0, nextRunAt - now))}`,
    loads[0] ? formatDuration(loads[0].durationMs) : "-",
    bytes === undefined ? "-" : formatBytes(bytes),
    String(status.writers),
    unwell.length > 0
      ? { text: `${status.readers} (${unwell.join(", ")})`, colour: "red" }
      : String(status.readers),
    error ? { text: error, colour: "red" } : "-",
  ];
}

function printDetails({ schedule, inputs, rows, rollout, refusals, errors }: DatasetStatus): void {
  const { everyMs, cron, timezone } = schedule ?? {};
  if (everyMs) print(`Schedule: every ${formatDuration(everyMs)}`);
  if (cron) print(`Schedule: ${cron} (${timezone ?? "UTC"})`);
  if (inputs) print(`Inputs: ${inputs.map(show).join(", ")}`);
  if (rows !== undefined) print(`Rows: ${rows}`);
  if (rollout) {
    const { state, version, step, steps, reason } = rollout;
    const where = steps > 0 ? `${state} at step ${step} of ${steps}` : "rejected";
    print(`Roll-out of version ${version}: ${where}${reason ? `. ${reason}` : ""}`);
  }
  for (const { count, message } of refusals) {
    print(`Refused by ${count} of its readers: ${message}`);
  }
  for (const { code, message, count, firstAt, lastAt, writer, frame } of errors) {
    const [first, last] = [firstAt, lastAt].map((time) => new Date(time).toISOString());
    print(`${code}: ${message}`);
    print(`  ${count > 1 ? `${count} times from ${first} to` : "once, at"} ${last}, on ${writer}`);
    if (frame) print(`  at ${frame}`);
  }
}
