import { printable } from "../../base/text.ts";
import { idOf, labelOf } from "../../bg/dataset.ts";
import { lineOf, linesOf } from "../../bg/operate/diff_text.ts";
import { kindOfChange } from "../../bg/operate/diff.ts";
import type { Inspection } from "../../bg/operate/inspection.ts";
import type { DatasetStatus } from "../../bg/record/status.ts";
import { type Internals, internalsOf } from "../../service/internals.ts";
import type { Service } from "../../service/service.ts";
import type { Board, Changes, Detail } from "./data.ts";
import { Listing } from "./listing.ts";
import { readable } from "./redact.ts";
import { detailOf, rowOf, type Viewing } from "./rows.ts";

const PAGE_SIZE = 25;
const MAX_READERS = 10_000;
/** Of each kind of change: at first, and each time the operator asks for more. */
const DIFF_LINES = { first: 20, more: 200 };

/** What the page shows. Only `changes` reads values. */
export class View {
  readonly listing: Listing;
  readonly #service: Internals;
  readonly #showValues: boolean;

  constructor(service: Service, showValues: boolean) {
    const { operator } = this.#service = internalsOf(service);
    this.#showValues = showValues;
    this.listing = new Listing(async () => {
      const [all, wanted] = await Promise.all([service.bg.status(), operator.wantedStatus()]);
      const ids = new Set(all.map(idOf));
      return [...all, ...wanted.filter((status) => !ids.has(idOf(status)))];
    });
  }

  async board(query: URLSearchParams): Promise<Omit<Board, "writable" | "showValues">> {
    const { backend, operator, namespace } = this.#service;
    // 1. Pick the page, from a list that may be some seconds old.
    const askedAt = performance.now();
    const { all, at } = await this.listing.get();
    const waitedMs = Math.floor(performance.now() - askedAt);
    const search = (query.get("search") ?? "").trim().toLowerCase();
    const found = all.filter((status) => matches(status, search));
    const pages = Math.max(1, Math.ceil(found.length / PAGE_SIZE));
    const openAt = found.findIndex((status) => idOf(status) === query.get("open"));
    // A link to a dataset names no page.
    const asked = Math.floor(Number(query.get("page"))) || Math.floor(openAt / PAGE_SIZE) + 1;
    const page = Math.min(Math.max(1, asked), pages);
    const ids = found.slice((page - 1) * PAGE_SIZE, page * PAGE_SIZE).map(idOf);
    // The open dataset stays, though what was just done to it may have sorted it onto another page.
    const open = openAt === -1 ? undefined : idOf(found[openAt]);
    if (open && !ids.includes(open)) ids.unshift(open);

    // 2. Read its rows anew, so that an answer proves that Redis has just answered too.
    const [inspections] = await Promise.all([
      Promise.all(ids.map((id) => operator.inspect(id))),
      ids.length === 0 && backend.datasets.read(""),
    ]);
    const fresh = new Map(inspections.map(({ status }, i) => [ids[i], status]));
    const viewing = {
      now: backend.now(),
      clean: (message: string) => readable(message, this.#showValues),
    };
    return {
      namespace: printable(namespace),
      now: viewing.now,
      countedAgoMs: all.length > ids.length ? Math.round(performance.now() - at) : 0,
      waitedMs,
      counts: countsOf(all.map((status) => fresh.get(idOf(status)) ?? status)),
      found: found.length,
      page,
      pages,
      datasets: inspections.map((each) => rowOf(each, viewing)),
      detail: open
        ? await this.#detail(inspections[ids.indexOf(open)], query.has("readers"), viewing)
        : undefined,
    };
  }

  async changes(query: URLSearchParams): Promise<Changes> {
    const [from, to, offset = 0] = ["from", "to", "offset"].map((name) =>
      query.get(name) ? Number(query.get(name)) : undefined
    );
    const versions = this.#service.versionsOf(query.get("diff")!);
    const limit = offset > 0 ? DIFF_LINES.more : DIFF_LINES.first;
    const { diff, ...compared } = await versions.compare({ from, to, limit }, {
      offsetOfEachKind: offset,
    });
    const { added, changed, removed, entries } = diff;
    const of = (kind: string): string[] =>
      entries.filter((entry) => kindOfChange(entry) === kind).map(lineOf);
    return {
      ...compared,
      counts: { added, changed, removed },
      kinds: { added: of("added"), changed: of("changed"), removed: of("removed") },
      lines: linesOf(diff),
    };
  }

  async #detail(inspection: Inspection, allReaders: boolean, viewing: Viewing): Promise<Detail> {
    const [{ datasets }, id] = [this.#service.backend, idOf(inspection.status)];
    const [writers, listed] = await Promise.all([
      datasets.writers(id),
      datasets.readers(id, MAX_READERS).catch(() => []),
    ]);
    return detailOf(inspection, { writers, listed, allReaders }, viewing);
  }
}

function matches(status: DatasetStatus, search: string): boolean {
  const names = [labelOf(status), `${status.key}@${status.schemaVersion ?? ""}`];
  return search === "" ||
    names.slice(0, status.schemaVersion ? 2 : 1).some((name) =>
      name.toLowerCase().includes(search)
    );
}

function countsOf(all: DatasetStatus[]): Board["counts"] {
  const count = (test: (status: DatasetStatus) => unknown): number => all.filter(test).length;
  const isHalted = ({ rollout }: DatasetStatus): boolean => rollout?.state === "halted";
  return {
    all: all.length,
    fresh: count(({ state }) => state === "fresh"),
    stale: count(({ state }) => state === "stale"),
    empty: count(({ state }) => state === "empty"),
    failing: count(({ lastError }) => lastError),
    behind: count(({ readersBehind }) => readersBehind),
    halted: count(isHalted),
    lost: all.reduce((sum, { readersLost }) => sum + readersLost, 0),
    troubled: count((each) =>
      each.state !== "fresh" || each.readersBehind || each.readersLost || isHalted(each)
    ),
  };
}
