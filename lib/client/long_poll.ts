import { Alarm, type Clock } from "../base/clock.ts";
import { toError } from "../base/errors.ts";
import { Notifier } from "../base/wait.ts";
import { type Cursor, MAX_DATASETS, type News } from "../bg/feed_protocol.ts";
import type { Query, Transport } from "./transport.ts";

/** A dataset, as the long poll sees it. */
export interface Polled {
  readonly id: string;
  readonly cursor: Cursor | undefined;
  readonly retryAt: number;
  heard(news: News): boolean;
  failed(error: Error, jitter: number): void;
}

/** For the datasets of one request. It leaves room in the URL for the feed's own address. */
const MAX_QUERY_LENGTH = 6000;
/** The pause after a reply that came at once and had nothing new, as from a cache that ignores queries. */
const IDLE_MS = 1000;

/** Keeps one request waiting for news of all of a client's datasets. Very many take more than one. */
export class LongPoll {
  readonly #transport: Transport;
  readonly #clock: Clock;
  readonly #datasets = new Set<Polled>();
  readonly #retry: Alarm;
  /** Made late, since workerd forbids that outside a request. */
  #requests: AbortController | undefined;

  constructor(transport: Transport, clock: Clock) {
    this.#transport = transport;
    this.#clock = clock;
    this.#retry = new Alarm(clock, { keepAlive: true });
  }

  add(dataset: Polled): void {
    if (this.#datasets.size < this.#datasets.add(dataset).size) this.restart();
  }

  delete(dataset: Polled): void {
    if (this.#datasets.delete(dataset)) this.restart();
  }

  /** Ends the waiting requests, and makes new ones for the datasets that are due. */
  readonly restart = (): void => {
    this.#requests?.abort();
    this.#retry.clear();
    const { signal } = this.#requests = new AbortController();
    // Later, so that mirrors which are opened together share their first request.
    queueMicrotask(() => {
      if (signal.aborted) return;
      const now = performance.now();
      // In order, so that clients with the same datasets ask for the same URL.
      const all = [...this.#datasets].sort((a, b) => a.id < b.id ? -1 : 1);
      for (const group of groupsOf(all.filter(({ retryAt }) => retryAt <= now))) {
        this.#poll(group, signal);
      }
      const retryAt = Math.min(...all.map(({ retryAt }) => retryAt > now ? retryAt : Infinity));
      if (retryAt < Infinity) this.#retry.set(retryAt - now, this.restart);
    });
  };

  async #poll(datasets: Polled[], signal: AbortSignal): Promise<void> {
    let wait = 0;
    while (!signal.aborted) {
      const query: Query = datasets.map((
        { id, cursor },
      ) => ["news", cursor ? `${id}~${cursor.join(".")}` : id]);
      try {
        const news = await this.#transport.news([...query, ["wait", String(wait)]], signal);
        const isNew = datasets.filter((each) => each.heard(news)).length > 0 || news.wait > wait;
        wait = Math.max(wait, Number(news.wait) || 0);
        if (datasets.some(({ cursor }) => !cursor)) break;
        if (!isNew) await new Notifier().wait(this.#clock, IDLE_MS * (0.5 + Math.random()), signal);
      } catch (error) {
        if (signal.aborted) return;
        const jitter = Math.random();
        for (const each of datasets) each.failed(toError(error), jitter);
        break;
      }
    }
    if (!signal.aborted) this.restart();
  }
}

function groupsOf(datasets: Polled[]): Polled[][] {
  const groups: Polled[][] = [];
  let length = Infinity;
  for (const dataset of datasets) {
    // With the parameter's name, and a cursor.
    const own = encodeURIComponent(dataset.id).length + 52;
    if ((length += own) > MAX_QUERY_LENGTH || groups.at(-1)!.length === MAX_DATASETS) {
      groups.push([]);
      length = own;
    }
    groups.at(-1)!.push(dataset);
  }
  return groups;
}
