// The commands that change something.
import { hasCode, messageOf } from "../base/errors.ts";
import { show } from "../base/text.ts";
import { idOf } from "../bg/dataset.ts";
import { internalsOf } from "../service/internals.ts";
import { UsageError } from "./args.ts";
import type { Invocation } from "./invocation.ts";
import { print, warn, withSpinner } from "./terminal.ts";
import { versionOf } from "./inspect.ts";

export async function refresh(run: Invocation): Promise<void> {
  const timeout = run.timeout("5m");
  const { bg } = await run.connect();
  // A dataset that is not there yet may have a writer that is only starting.
  const target = await run.dataset().catch((error) =>
    hasCode(error, "NOT_FOUND") ? run.words[0] : Promise.reject(error)
  );
  const result = await withSpinner(
    "Waiting for the load",
    bg.refresh(target, { timeout, full: run.flags.has("full") }),
  );
  const pinned = (await bg.status()).find((each) =>
    each.version !== result.version && each.latestVersion === result.version &&
    each.key === run.words[0]
  );
  const how = (result.changed ? "changed" : "unchanged") +
    (pinned ? `. Readers stay ${pinned.pinned ? "pinned to" : "on"} ${pinned.version}` : "");
  run.report(result, `Loaded ${show(run.words[0])}: version ${result.version}, ${how}`);
}

export async function pin(run: Invocation): Promise<void> {
  const [key, text] = run.words;
  const version = (await versionOf(run, text))!;
  const name = await run.dataset();
  const service = await run.connect();
  await service.bg.pin(name, version);
  run.report({ ...name, version, pinned: true }, `Pinned ${show(key)} to version ${version}`);
}

export async function rollout(run: Invocation): Promise<void> {
  const timeout = run.flags.has("timeout") ? run.timeout("") : undefined;
  const name = await run.dataset();
  const service = await run.connect();
  service.subscribe((event) => {
    if (event.type === "writer:warning") warn(`lastgood: ${messageOf(event.error)}`);
    if (event.type !== "rollout:step" || run.flags.has("json")) return;
    print(`Version ${event.version}: step ${event.step} of ${event.steps}`);
  });
  await service.bg.awaitRollout(name, { timeout });
  const { version } = (await service.bg.status()).find((each) => idOf(each) === idOf(name))!;
  run.report(
    { ...name, version, stable: true },
    `Version ${version} of ${show(name.key)} is stable`,
  );
}

export async function reject(run: Invocation): Promise<void> {
  const name = await run.dataset();
  const { operator } = internalsOf(await run.connect());
  const version = await operator.reject(
    idOf(name),
    await versionOf(run, run.words[1]),
    run.flag("reason"),
  );
  run.report(
    { ...name, version, rejected: true },
    `Rejected version ${version} of ${show(name.key)}`,
  );
}

export function change(
  action: "unpin" | "promote" | "pause" | "resume" | "remove",
  done: string,
  result: object,
): (run: Invocation) => Promise<void> {
  return async (run) => {
    const name = await run.dataset();
    await (await run.connect()).bg[action](name);
    run.report({ ...name, ...result }, `${done} ${show(name.key)}`);
  };
}

export async function invalidate(run: Invocation): Promise<void> {
  const tags = run.flags.get("tag");
  if (!tags) throw new UsageError("Usage: lastgood invalidate --tag TAG");
  const { shared } = await (await run.connect()).cache.invalidateTags(tags);
  if (!shared) throw new Error("Cannot invalidate: Redis did not answer, or refused the write");
  run.report({ tags, shared }, `Invalidated ${tags.map(show).join(", ")}`);
}
