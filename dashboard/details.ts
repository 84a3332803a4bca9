// What an open dataset shows: its buttons, roll-out, versions, readers, workers and errors.
import type { Board, Detail, Row, Version } from "../lib/http/dashboard/data.ts";
import { badge, type Child, h } from "./dom.ts";
import { rolloutPanel } from "./rollout.ts";
import { counted, duration, nameOf, size, time } from "./words.ts";

/** What only this tab knows. */
export interface Local {
  /** The datasets on which an action is under way. */
  readonly busy: Set<string>;
  /** What a halted version changed, as text. */
  preview?: { id: string; version: number; text: string };
}

type Button = (label: string, action: string, version?: number, isBusy?: boolean) => Child;

export function details(
  dataset: Row,
  { detail, now, writable, showValues }: Board,
  local: Local,
): Element {
  const { id, pinned, paused, loadingSince, rollout, latestVersion, errors } = dataset;
  const button: Button = (label, action, version, isBusy = false) =>
    (action === "diff" ? showValues : writable) && h("button", {
      // Pause and Resume are one button, so that it keeps the focus.
      "data-id": action.replace("resume", "pause"),
      "data-action": action,
      "data-version": version,
      // Not `disabled`, which would drop the focus.
      "aria-disabled": isBusy || local.busy.has(id) || undefined,
    }, label);
  const isKept = detail!.history.some(({ version }) => version === rollout?.version);
  const preview = local.preview?.id === id && local.preview.version === rollout?.version &&
    rollout.state === "halted" &&
    h("pre", { tabindex: 0, "aria-label": "What changed" }, local.preview.text);
  const verdicts = rollout && isKept && [
    button("What changed", "diff", rollout.version),
    rollout.version === latestVersion && button("Promote", "promote", rollout.version),
    rollout.state === "running" && button("Reject", "reject", rollout.version),
  ];
  return h(
    "div",
    { class: "details", "data-id": "details" },
    h(
      "div",
      { class: "actions" },
      !writable && h("p", {}, "Read-only: set a token to act from here."),
      button("Refresh", "refresh", undefined, loadingSince !== undefined),
      paused ? button("Resume", "resume") : button("Pause", "pause"),
      pinned && button("Unpin", "unpin", latestVersion),
      h("a", { href: `#dataset=${encodeURIComponent(id)}` }, "Link"),
      h("p", {}, planOf(dataset)),
    ),
    rolloutPanel(dataset, detail!, now, verdicts, preview),
    list(
      "Versions",
      detail!.history.map((each) => version(each, dataset, detail!, button)),
      "Nothing has been published.",
    ),
    list("Readers", readers(detail!), "None has reported. A read-only Redis user cannot."),
    list(
      "Workers",
      detail!.workers.map((name) => h("li", {}, name)),
      "None is alive, so nothing will load.",
    ),
    errors.length > 0 &&
      h(
        "section",
        { class: "wide", "data-id": "errors" },
        h("h3", {}, "Recent errors"),
        h("ul", {}, errors.map(failure)),
      ),
  );
}

function list(title: string, items: Element[], none: string): Element {
  return h(
    "section",
    { "data-id": title, "aria-label": title },
    h("h3", {}, title),
    items.length > 0 ? h("ul", {}, items) : h("p", {}, none),
  );
}

function planOf({ schedule, inputs }: Row): string {
  const when = schedule?.everyMs
    ? `Loads every ${duration(schedule.everyMs)}`
    : schedule?.cron
    ? `Loads at ${schedule.cron} (${schedule.timezone ?? "UTC"})`
    : "No schedule";
  return inputs ? `${when}. Inputs: ${inputs.join(", ")}` : when;
}

function version(
  entry: Version,
  dataset: Row,
  { history, fallback }: Detail,
  button: Button,
): Element {
  const { version, standing, bytes, rows, tables, packedBytes } = entry;
  const isServed = version === dataset.version;
  const figures = [
    String(version),
    rows !== undefined && counted(rows, "row"),
    size(bytes),
    packedBytes && `packed: ${size(packedBytes)} in a reader`,
  ];
  const members = tables?.map(({ name, rows, packed }) =>
    `${name}: ${counted(rows, "row")}${packed ? ", packed" : ""}`
  );
  // The roll-out's panel has the buttons for its own version.
  const isHeldBack = version === dataset.latestVersion && version !== dataset.rollout?.version &&
    ["waiting", "withdrawn"].includes(standing);
  return h(
    "li",
    { "data-id": version },
    h(
      "span",
      {},
      nameOf(version, history),
      h("small", {}, figures.filter(Boolean).join(" · ")),
      members && h("small", {}, members.join(" · ")),
    ),
    standing !== "kept" && badge(standing),
    version !== history.at(-1)!.version && button("Changes", "diff", version),
    standing === "kept" && button(version < dataset.version! ? "Roll back" : "Pin", "pin", version),
    isHeldBack && button("Promote", "promote", version),
    isServed && fallback !== undefined && dataset.rollout?.state !== "running" &&
      button("Reject", "reject", version),
  );
}

function readers({ readers, holdings, history, readerCount }: Detail): Element[] {
  const totals = holdings.map(({ version, count }) =>
    h(
      "li",
      { "data-id": version, class: "total" },
      h(
        "span",
        {},
        `${counted(count, "reader")}: ${version ? nameOf(version, history) : "no value"}`,
      ),
    )
  );
  const each = readers.map(({ id, name, version, standing, reason }) =>
    h(
      "li",
      { "data-id": id },
      h(
        "span",
        {},
        name,
        h(
          "small",
          {},
          version
            ? `${standing === "lost" ? "held" : "holds"} ${nameOf(version, history)} (${version})`
            : "has no value",
        ),
        reason && h("small", { class: "reason" }, reason),
      ),
      badge(standing),
    )
  );
  const more = readerCount > readers.length
    ? [
      h(
        "li",
        { "data-id": "more" },
        h("button", { "data-all-readers": "" }, `Show all ${readerCount}`),
      ),
    ]
    : [];
  return [...totals, ...each, ...more];
}

function failure(
  { code, message, count, firstAt, lastAt, writer, frame }: Row["errors"][number],
): Element {
  const when = count > 1
    ? `${count} times from ${time(firstAt)} to ${time(lastAt)}`
    : `Once, at ${time(lastAt)}`;
  return h(
    "li",
    {},
    h(
      "span",
      {},
      h("code", {}, `${code}: ${message}`),
      h("small", {}, `${when}, on ${writer}`),
      frame && h("small", {}, `at ${frame}`),
    ),
  );
}
