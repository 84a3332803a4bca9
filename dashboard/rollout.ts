// Answers "is the new version safe, and who has it?"
import type { Detail, Rollout, Row } from "../lib/http/dashboard/data.ts";
import { type Child, h } from "./dom.ts";
import { counted, duration, fullNameOf, time } from "./words.ts";

/** For a dataset that is not open. */
export function rolloutLine({ rollout }: Row, now: number): Child {
  return rollout && h("p", { class: rollout.reason ? "error" : "remark" }, verdictOf(rollout, now));
}

/** `buttons` and `preview` are for the version that is rolling out or has halted. */
export function rolloutPanel(
  { rollout, version }: Row,
  { history, holdings }: Detail,
  now: number,
  buttons: Child,
  preview: Child,
): Child {
  if (!rollout) return undefined;
  const stable = holdings.find((each) => each.version === version)?.count ?? 0;
  const line = (label: string, which: number, count: number): Element =>
    h(
      "p",
      {},
      h("b", {}, label),
      ` ${fullNameOf(which, history)}: held by ${counted(count, "reader")}`,
    );
  return h(
    "section",
    {
      class: `rollout wide ${rollout.reason ? "halted" : "rolling-out"}`,
      "data-id": "rollout",
      "aria-label": "Roll-out",
    },
    h("p", { class: "verdict" }, verdictOf(rollout, now)),
    rollout.steps > 0 && steps(rollout, now),
    line(
      rollout.state === "running" ? "New" : rollout.steps > 0 ? "Halted" : "Rejected",
      rollout.version,
      rollout.holders,
    ),
    version !== undefined && line("Stable", version, stable),
    preview,
    h("div", { class: "actions" }, buttons),
  );
}

function verdictOf(
  { state, step, steps, reason, reader, haltedAt, endsAt, holders }: Rollout,
  now: number,
): string {
  const where = `step ${step} of ${steps}`;
  if (state === "halted") {
    const what = steps > 0 ? `Halted in ${where}` : "Rejected";
    return `${what}, at ${time(haltedAt!)}${reader ? `, by the reader ${reader}` : ""}: ${reason}`;
  }
  if (reason) return `Stuck in ${where}. ${reason}`;
  const left = endsAt! > now
    ? `about ${duration(endsAt! - now)} left`
    : "waiting for its readers to confirm";
  return `Rolling out: ${where}, with ${counted(holders, "reader")} so far, ${left}`;
}

function steps({ state, step, steps, sizes, stepEndsAt = 0 }: Rollout, now: number): Element {
  const items = Array.from({ length: steps }, (_, i) => {
    const size = sizes[i] === undefined
      ? `Step ${i + 1}`
      : sizes[i].endsWith("%")
      ? `${sizes[i]} of readers`
      : counted(Number(sizes[i]), "reader");
    if (i + 1 < step) return h("li", { class: "badge current" }, `${size}: passed`);
    if (i + 1 > step) return h("li", { class: "badge waiting" }, size);
    if (state === "halted") return h("li", { class: "badge halted" }, `${size}: halted`);
    const left = stepEndsAt > now ? `${duration(stepEndsAt - now)} left` : "confirming";
    return h("li", { class: "badge rolling-out", "aria-current": "step" }, `${size}: ${left}`);
  });
  return h(
    "ol",
    { "aria-label": "Steps" },
    items,
    h("li", { class: "badge waiting" }, "All readers"),
  );
}
