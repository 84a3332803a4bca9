import { idOf, labelOf } from "../../bg/dataset.ts";
import type { DatasetStatus } from "../../bg/record/status.ts";
import { conditionsOf, worstFirst } from "../../bg/operate/conditions.ts";
import { placeOf } from "../../base/instance.ts";
import { internalsOf } from "../../service/internals.ts";
import type { Service } from "../../service/service.ts";
import { printable } from "../../base/text.ts";
import { isPresent, lagOf } from "../../bg/operate/readers.ts";
import { parseRecord } from "../../bg/record/record.ts";
import { linesOf } from "../../bg/operate/diff_text.ts";

const PAGE_SIZE = 25;
const MAX_READERS = 1000;
/** However many are watching, Redis is asked for every dataset at most this often. */
const SHARED_MS = 1000;
const MAX_DIFF_LINES = 20;

/** What the page shows. Only `diff` reads values. */
export class View {
  readonly #service: Service;
  #recent: { until: number; all: Promise<DatasetStatus[]> } | undefined;

  constructor(service: Service) {
    this.#service = service;
  }

  forget(): void {
    this.#recent = undefined;
  }

  async read(query: URLSearchParams): Promise<object> {
    const { backend, namespace } = internalsOf(this.#service);
    if (!this.#recent || performance.now() > this.#recent.until) {
      const startedAt = performance.now();
      // With thousands of datasets, asking takes long enough to be worth doing less often.
      const done = (): void =>
        void (recent.until = startedAt + Math.max(SHARED_MS, 5 * (performance.now() - startedAt)));
      const recent = this.#recent = {
        until: Infinity,
        all: this.#service.bg.status().finally(done).then(worstFirst),
      };
    }
    const all = await this.#recent.all;
    const search = (query.get("search") ?? "").trim().toLowerCase();
    const found = all.filter(({ key }) => key.toLowerCase().includes(search));
    const pages = Math.max(1, Math.ceil(found.length / PAGE_SIZE));
    const open = all.find((status) => idOf(status) === query.get("open"));
    // A link to a dataset names no page.
    const pageOfOpen = Math.floor(found.indexOf(open!) / PAGE_SIZE) + 1;
    const page = Math.min(Math.max(1, Math.floor(Number(query.get("page"))) || pageOfOpen), pages);
    const count = (test: (status: DatasetStatus) => unknown): number => all.filter(test).length;
    return {
      namespace: printable(namespace),
      now: backend.now(),
      counts: {
        all: all.length,
        fresh: count(({ state }) => state === "fresh"),
        stale: count(({ state }) => state === "stale"),
        empty: count(({ state }) => state === "empty"),
        failing: count(({ lastError }) => lastError),
        behind: count(({ readersBehind }) => readersBehind),
      },
      found: found.length,
      page,
      pages,
      datasets: found.slice((page - 1) * PAGE_SIZE, page * PAGE_SIZE).map(rowOf),
      // A damaged record has no history, and its row says why.
      detail: open && await this.#detail(open).catch(() => undefined),
    };
  }

  async diff(query: URLSearchParams): Promise<string[]> {
    const [from, to] = ["from", "to"].map((name) =>
      query.get(name) ? Number(query.get(name)) : undefined
    );
    const versions = internalsOf(this.#service).versionsOf(query.get("diff")!);
    return linesOf(await versions.diff({ from, to, limit: MAX_DIFF_LINES }));
  }

  async #detail({ key, schemaVersion }: DatasetStatus): Promise<object> {
    const { datasets, now } = internalsOf(this.#service).backend;
    const id = idOf({ key, schemaVersion });
    const [history, writers, readers, notes, record] = await Promise.all([
      this.#service.bg.history({ key, schemaVersion }),
      datasets.writers(id),
      datasets.readers(id, MAX_READERS),
      datasets.readerNotes(id),
      datasets.read(id).then(parseRecord),
    ]);
    const behind = new Set(
      notes.filter((note) => isPresent(note, now()) && lagOf(note, record, now())).map((
        { reader },
      ) => reader),
    );
    return {
      id,
      history,
      workers: writers.map((writer) => printable(placeOf(writer))).sort(),
      readers: readers.map(({ reader, version }) => ({
        name: printable(placeOf(reader)),
        version,
        behind: behind.has(reader),
      }))
        .sort((a, b) =>
          Number(b.behind) - Number(a.behind) || a.version - b.version ||
          a.name.localeCompare(b.name)
        ),
    };
  }
}

function rowOf(status: DatasetStatus): object {
  const { lastError } = status;
  return {
    ...status,
    id: idOf(status),
    name: printable(labelOf(status)),
    conditions: conditionsOf(status),
    inputs: status.inputs?.map(printable),
    errors: status.errors.map((error) => ({ ...error, message: printable(error.message) })),
    refusals: status.refusals.map(({ message, count }) => ({ message: printable(message), count })),
    lastError: lastError && { ...lastError, message: printable(lastError.message) },
  };
}
