// The page's state and its loop: ask the server each second, draw the answer, and take input.
import type { Board, Changes, Row } from "../lib/http/dashboard/data.ts";
import type { Local } from "./details.ts";
import { askQuestion } from "./dialog.ts";
import { byId, fact, h, patch } from "./dom.ts";
import { questionFor } from "./questions.ts";
import { row } from "./row.ts";
import { ask, hasToken, type ServerError, useToken } from "./server.ts";
import { duration, time } from "./words.ts";

const POLL_MS = 1000;
/** The page says "Live" only while its data is younger than this. */
const LIVE_MS = 2500;
const TIMEOUT_MS = 30_000;
/** Long enough to swallow a second press of Enter. */
const BUSY_MS = 500;
const NOTICE_MS = 8000;
/** What a halted version changed is fetched unasked up to this size. */
const PREVIEW_BYTES = 1e6;

const wanted: { search: string; page?: number; open?: string; readers?: "" } = {
  search: "",
  page: 1,
};
const local: Local = { busy: new Set() };
/** `askedAt` is when the request went out, since the data can be no older and may be no newer. */
let shown: { board: Board; askedAt: number } | undefined;
let failure: ServerError | undefined;
let [updates, timer, isScrollWanted] = [0, 0, false];

async function update(): Promise<void> {
  clearTimeout(timer);
  const [mine, askedAt] = [++updates, Date.now()];
  const result = await ask<Board>("GET", { data: "", ...wanted }, AbortSignal.timeout(TIMEOUT_MS))
    .catch((error: ServerError) => error);
  if (mine !== updates) return;
  failure = result instanceof Error ? result : undefined;
  if (failure?.status !== 401) timer = setTimeout(update, POLL_MS);
  if (!(result instanceof Error)) {
    shown = {
      board: { ...result, datasets: withOpenRowInPlace(result) },
      askedAt: askedAt + result.waitedMs,
    };
    wanted.page = result.page;
    drawBoard();
    loadPreview(result);
  }
  drawLiveness();
}

/** An action can change a dataset's rank, but its row must not move from under the pointer. */
function withOpenRowInPlace({ datasets, detail }: Board): Row[] {
  const before = shown?.board.detail?.id === detail?.id
    ? shown?.board.datasets.findIndex(({ id }) => id === detail?.id) ?? -1
    : -1;
  if (before === -1) return datasets;
  const others = datasets.filter(({ id }) => id !== detail!.id);
  others.splice(before, 0, datasets.find(({ id }) => id === detail!.id)!);
  return others;
}

function drawBoard(): void {
  const { board } = shown!;
  const { all, fresh, stale, empty, failing, behind, halted, lost } = board.counts;
  const focused = document.activeElement as HTMLElement;
  byId("namespace").textContent = board.namespace;
  byId("board").hidden = all === 0;
  byId("empty").hidden = all > 0;
  byId("no-match").hidden = board.found > 0;
  byId("counted").textContent = board.countedAgoMs > LIVE_MS
    ? `Counted and sorted ${duration(board.countedAgoMs)} ago`
    : "";
  const always = { Datasets: all, Fresh: fresh, Stale: stale, Empty: empty, Failing: failing };
  const rare = Object.entries({ Behind: behind, Halted: halted, "Lost readers": lost }).filter((
    [, count],
  ) => count > 0);
  patch(
    byId("counts"),
    [...Object.entries(always), ...rare].map(([name, count]) =>
      fact(name, count, count ? name.toLowerCase() : "")
    ),
  );
  patch(byId("datasets"), board.datasets.map((dataset) => row(dataset, board, local)));
  patch(byId("paging"), paging(board));
  // Moving a row drops its focus, and a button that has done its job may be gone.
  const opener = document.querySelector<HTMLElement>('[aria-expanded="true"]');
  if (document.activeElement !== focused) {
    (focused.isConnected ? focused : opener)?.focus({ preventScroll: true });
  }
  if (isScrollWanted) opener?.scrollIntoView({ block: "start" });
  isScrollWanted = false;
}

function paging({ page, pages, found }: Board): Element[] {
  const step = (label: string, to: number): Element =>
    h("button", { "data-page": to, "aria-disabled": to < 1 || to > pages }, label);
  return pages > 1
    ? [
      step("Previous", page - 1),
      h("span", {}, `Page ${page} of ${pages}, ${found} datasets`),
      step("Next", page + 1),
    ]
    : [];
}

/** Also runs between updates, since a request that hangs reports nothing. */
function drawLiveness(): void {
  const isLocked = failure?.status === 401;
  const isLate = !!shown && Date.now() - shown.askedAt > LIVE_MS;
  if (!shown && !failure) return;
  const isLive = !failure && !isLate;
  const reason = failure?.message ?? "Waiting for the dashboard's server or Redis";
  const asOf = shown && !isLocked ? `. This is as of ${time(shown.askedAt)}` : "";
  document.body.classList.toggle("outdated", !isLive);
  const wasLocked = !byId("sign-in").hidden;
  byId("sign-in").hidden = !isLocked;
  if (isLocked && !wasLocked) byId("token").focus();
  if (wasLocked && isLive) byId("search").focus();
  byId("trouble").hidden = isLive || (isLocked && !hasToken());
  if (isLocked) byId("board").hidden = byId("empty").hidden = true;
  patch(byId("trouble"), isLive ? [] : `${reason}${asOf}.`);
  const state = isLocked
    ? "Locked"
    : !isLive
    ? "Not live"
    : shown!.board.writable
    ? "Live"
    : "Live, read-only";
  patch(byId("live"), state);
  // A browser slows a hidden tab's timers. Its title then goes on counting, and says how old that is.
  const isResting = !failure && document.hidden;
  document.title = isLive
    ? titleOf(shown!.board)
    : isResting
    ? `${titleOf(shown!.board)}, as of ${time(shown!.askedAt)}`
    : `lastgood: ${state}`;
}

function titleOf({ namespace, counts: { troubled, halted, lost } }: Board): string {
  const worst = [halted && `${halted} halted`, lost && `${lost} lost`].filter(Boolean).join(", ");
  return `${troubled ? `(${troubled}) ` : ""}${worst && `${worst} · `}lastgood: ${namespace}`;
}

async function loadPreview({ datasets, detail, showValues }: Board): Promise<void> {
  const { id, rollout, version: from, bytes = 0 } = datasets.find(({ id }) => id === detail?.id) ??
    {};
  if (!showValues || rollout?.state !== "halted" || bytes > PREVIEW_BYTES) return;
  if (local.preview?.id === id && local.preview?.version === rollout.version) return;
  const preview = local.preview = { id: id!, version: rollout.version, text: "Comparing…" };
  preview.text = await ask<Changes>(
    "GET",
    { data: "", diff: id, from, to: rollout.version },
    AbortSignal.timeout(TIMEOUT_MS),
  )
    .then(({ lines }) => lines.join("\n"), (error) => `Cannot show the changes. ${error.message}`);
  drawBoard();
}

async function act(
  label: string,
  action: string,
  version: number | undefined,
  isRepeat = false,
): Promise<void> {
  const { datasets, detail, showValues } = shown!.board;
  const dataset = datasets.find(({ id }) => id === detail!.id)!;
  const question = questionFor(action, version!, dataset, detail!);
  const answer = question ? await askQuestion(question, detail!, showValues) : {};
  if (!answer) return;
  // Once only, or a dataset that changes every second could never be acted on.
  const now = shown!.board.datasets.find(({ id }) => id === dataset.id) ?? dataset;
  const isOutdated = action === "unpin"
    ? now.latestVersion !== version
    : action === "reject" && now.version !== dataset.version;
  if (isOutdated && !isRepeat) {
    notify(`${dataset.name} has changed meanwhile. Please look again.`, NOTICE_MS);
    return await act(label, action, action === "unpin" ? now.latestVersion : version, true);
  }

  // The buttons stay busy until the page shows the result, or "Pause" could be pressed as "Resume".
  local.busy.add(dataset.id);
  drawBoard();
  notify(`${label} ${dataset.name}…`, TIMEOUT_MS);
  const query = { action, dataset: dataset.id, version, ...answer, wait: "no" };
  const outcome = await ask("POST", query, AbortSignal.timeout(TIMEOUT_MS)).then(
    () => undefined,
    (error: Error) => error,
  );
  const result = outcome
    ? `failed. ${outcome.message}`
    : action === "refresh"
    ? "requested"
    : "done";
  notify(`${label} ${dataset.name}: ${result}`, outcome ? 4 * NOTICE_MS : NOTICE_MS);
  await Promise.all([update(), new Promise((resolve) => setTimeout(resolve, BUSY_MS))]);
  local.busy.delete(dataset.id);
  drawBoard();
}

function notify(text: string, ms: number): void {
  const notice = byId("notice");
  notice.textContent = text;
  setTimeout(() => notice.textContent === text && (notice.textContent = ""), ms);
}

/** The address names the open dataset, so that a reload comes back to it. */
function open(id: string | undefined): void {
  Object.assign(wanted, { open: id, readers: undefined });
  history.replaceState(
    null,
    "",
    location.pathname + location.search + (id ? `#dataset=${encodeURIComponent(id)}` : ""),
  );
}

/** A fragment is never sent to a server, so a link can carry the token without its being logged. */
function takeLink(): void {
  if (location.hash.startsWith("#dataset=")) {
    open(new URLSearchParams(location.hash.slice(1)).get("dataset")!);
    Object.assign(wanted, { page: undefined, search: byId<HTMLInputElement>("search").value = "" });
    isScrollWanted = true;
  } else if (location.hash.startsWith("#token=")) {
    const given = location.hash.slice("#token=".length);
    open(wanted.open);
    try {
      useToken(decodeURIComponent(given));
    } catch {
      useToken(given);
    }
  }
}

byId("board").addEventListener("click", (event) => {
  const target = event.target as HTMLElement;
  const { open: id, page, action, version, allReaders } = target.dataset;
  if (target.ariaDisabled === "true") return;
  // `detail` counts the clicks of a double click. By the second, a quick action has already ended.
  if (action) {
    return void (event.detail > 1 ||
      act(target.textContent!, action, version ? Number(version) : undefined));
  }
  if (id) open(wanted.open === id ? undefined : id);
  else if (page) (open(undefined), wanted.page = Number(page));
  else if (allReaders !== undefined) wanted.readers = "";
  else return;
  update();
});
byId("search").addEventListener("input", ({ target }) => {
  open(undefined);
  Object.assign(wanted, { search: (target as HTMLInputElement).value, page: 1 });
  update();
});
byId("sign-in").addEventListener("submit", (event) => {
  const input = byId<HTMLInputElement>("token");
  event.preventDefault();
  useToken(input.value);
  input.value = "";
  update();
});
addEventListener("keydown", (event) => {
  // A key that is held down would press a button again and again.
  if (event.key === "Enter" && event.repeat) event.preventDefault();
  if (event.key !== "/" || event.target instanceof HTMLInputElement) return;
  event.preventDefault();
  byId("search").focus();
});
addEventListener("hashchange", () => (takeLink(), update()));
document.addEventListener("visibilitychange", () => document.hidden || update());
setInterval(drawLiveness, 250);
takeLink();
update();
