// One dataset in the list.
import type { Board, Row } from "../lib/http/dashboard/data.ts";
import { details, type Local } from "./details.ts";
import { badge, type Child, fact, h } from "./dom.ts";
import { rolloutLine } from "./rollout.ts";
import { counted, duration, size, time } from "./words.ts";

export function row(dataset: Row, board: Board, local: Local): Element {
  const { id, name, state, conditions, loadingSince, loads } = dataset;
  const isOpen = board.detail?.id === id;
  const words = [state, ...conditions.filter((word) => word !== state)].map((word) =>
    word === "halted" && dataset.rollout?.steps === 0 ? "rejected" : word
  );
  const opener = h("button", { "data-open": id, "aria-expanded": isOpen }, name);
  const loading = loadingSince !== undefined &&
    h("span", { class: "badge loading" }, `loading for ${duration(board.now - loadingSince)}`);
  return h(
    "li",
    { "data-id": id, class: (conditions[0] ?? "fresh").replace(" ", "-") },
    h(
      "div",
      { class: "summary" },
      h("div", { class: "name" }, h("h2", {}, opener), words.map(badge), loading),
      facts(dataset, board.now),
      chart(loads),
    ),
    h(
      "div",
      { "data-id": "remarks" },
      remarks(dataset),
      !isOpen && rolloutLine(dataset, board.now),
    ),
    isOpen && details(dataset, board, local),
  );
}

function facts(dataset: Row, now: number): Element {
  const { confirmedAt, nextRunAt, loads, bytes, writers, readers, readersElsewhere } = dataset;
  return h(
    "dl",
    {},
    fact("Age", confirmedAt ? duration(now - confirmedAt) : "–"),
    fact("Next run", nextRunAt && writers ? `in ${duration(nextRunAt - now)}` : "–"),
    fact("Last load", loads[0] ? duration(loads[0].durationMs) : "–"),
    fact("Size", bytes ? size(bytes) : "–"),
    fact("Workers", writers),
    fact(
      "Readers",
      readersElsewhere ? `${Math.max(0, readers - readersElsewhere)} of ${readers}` : readers,
    ),
  );
}

function remarks(
  { state, writers, readers, readersElsewhere, readersLost, lastError, refusals }: Row,
): Child {
  const isOrphan = state === "empty" && writers === 0 && readers > 0;
  return [
    isOrphan &&
    h(
      "p",
      { class: "remark" },
      `It has ${
        counted(readers, "reader")
      } but no writer, and nothing has been published. Is the key or the schemaVersion misspelt?`,
    ),
    lastError &&
    [
      h("p", { class: "error" }, `${lastError.code}: ${lastError.message}`),
      h("small", {}, `Failed at ${time(lastError.at)}`),
    ],
    refusals.map(({ count, message }) =>
      h("p", { class: "error refusal" }, `Refused by ${count} of its readers: ${message}`)
    ),
    readersElsewhere > 0 &&
    h(
      "p",
      { class: "remark" },
      `Not on the served version: ${counted(readersElsewhere, "reader")}`,
    ),
    readersLost > 0 &&
    h(
      "p",
      { class: "error" },
      `${counted(readersLost, "reader")} vanished after taking the served version`,
    ),
  ];
}

function chart(loads: Row["loads"]): Element {
  const longest = Math.max(1, ...loads.map((load) => load.durationMs));
  const failures = loads.filter((load) => load.failed).length;
  const label = `Last ${loads.length} loads: ${failures} failed, longest ${duration(longest)}`;
  const bars = loads.map(({ durationMs, failed, endedAt }, i) => {
    const height = Math.max(failed ? 10 : 3, 32 * durationMs / longest);
    const shape = { x: 134 - 7 * i, y: 32 - height, width: 5, height, rx: 1 };
    const title = `${time(endedAt)}: ${failed ? "failed after " : ""}${duration(durationMs)}`;
    return h("rect", { ...shape, class: failed ? "failed" : "" }, h("title", {}, title));
  });
  return h("svg", { viewBox: "0 0 140 32", role: "img", "aria-label": label }, bars);
}
