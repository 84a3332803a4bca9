import { bytesOf, bytesOfBase64 } from "../base/bytes.ts";
import { LastgoodError, toError } from "../base/errors.ts";
import { show } from "../base/text.ts";
import { nameOf } from "../bg/dataset.ts";
import {
  type Cursor,
  cursorOf,
  type DatasetNews,
  isAhead,
  type News,
} from "../bg/feed_protocol.ts";
import type { Carried, Feed, FeedWatcher } from "../bg/feed.ts";
import { type DatasetRecord, entriesOf, parseRecord } from "../bg/record/record.ts";
import { servedEntry } from "../bg/record/served.ts";
import type { LongPoll, Polled } from "./long_poll.ts";
import type { Query, Transport } from "./transport.ts";

/**
 * What a call of the program needs: a reply that may come from a cache, one for which the feed
 * tries to read Redis, or one for which it has.
 */
type Need = "any" | "latest" | "proof";

const RETRY_MS = { first: 250, max: 10_000 };
/** A version is the time at which its write began, but a burst of writes runs a little ahead. */
const VERSIONS_AHEAD_MS = 5000;

/** One dataset of a feed, as its mirrors see it. */
export class HttpFeed implements Feed, Polled {
  readonly id: string;
  readonly now: () => number;
  /** After a failure: the monotonic time before which only a call of the program makes a request. */
  retryAt = -Infinity;
  readonly #transport: Transport;
  readonly #longPoll: LongPoll;
  readonly #watchers = new Set<FeedWatcher>();
  readonly #needs = { any: 0, latest: 0, proof: 0 };
  #known: { record: DatasetRecord; cursor: Cursor; carried?: Carried } | undefined;
  #error: Error | undefined;
  #failures = 0;
  /** Content that our record names is gone, so Redis may have lost that version. */
  #isInDoubt = false;
  /** Mirrors that wait for the long poll's first answer. */
  readonly #starting: (() => void)[] = [];

  constructor(id: string, transport: Transport, longPoll: LongPoll) {
    this.id = id;
    this.now = transport.now;
    this.#transport = transport;
    this.#longPoll = longPoll;
  }

  /** Unset after a failure, so that the feed answers at once, and the error can be cleared. */
  get cursor(): Cursor | undefined {
    return this.#error ? undefined : this.#known?.cursor;
  }

  /** While `task` runs, each pull makes a request. */
  async asking<T>(need: Need, task: () => Promise<T>): Promise<T> {
    this.#needs[need]++;
    try {
      return await task();
    } finally {
      this.#needs[need]--;
    }
  }

  /** While the long poll keeps it up to date, a mirror's scheduled pull costs no request. */
  async record(): Promise<DatasetRecord> {
    const { any, latest, proof } = this.#needs;
    const isDue = this.#watchers.size === 0 && performance.now() >= this.retryAt;
    const isInDoubt = this.#isInDoubt && performance.now() >= this.retryAt;
    if (any + latest + proof > 0 || isDue || isInDoubt) {
      this.#isInDoubt = false;
      const isConfirmed = await this.#ask(latest + proof > 0 || isInDoubt);
      if (!isConfirmed && proof > 0 && !latest) {
        throw this.#transport.failure("it cannot reach Redis");
      }
    } else if (!this.#known && !this.#error) {
      await new Promise<void>((resolve) => this.#starting.push(resolve));
    }
    if (this.#error) throw this.#error;
    return this.#known!.record;
  }

  async recordWithValues(): ReturnType<Feed["recordWithValues"]> {
    const record = await this.record();
    const { carried } = this.#known!;
    return { record, values: new Map(carried && [[carried.version, carried.bytes]]) };
  }

  async value(version: number): Promise<Uint8Array | undefined> {
    const { record = {}, carried } = this.#known ?? {};
    if (carried?.version === version) return carried.bytes;
    const entry = entriesOf(record).find((each) => each.version === version);
    return entry && await this.#content("value", `${version}.${entry.sha1}`);
  }

  readonly part: Feed["part"] = ({ id }, index) => this.#content("part", `${id}.${index}`);

  watch(watcher: FeedWatcher): () => void {
    this.#watchers.add(watcher);
    this.#longPoll.add(this);
    return () => {
      if (!this.#watchers.delete(watcher) || this.#watchers.size > 0) return;
      this.#longPoll.delete(this);
      if (this.#starting.length > 0) this.failed(this.#transport.failure("the mirror has closed"));
    };
  }

  /** Stands in for the record of an input, which the feed may not serve. No version of it is in the future. */
  anyInput(): DatasetRecord {
    return { latest: { version: this.now() + VERSIONS_AHEAD_MS } } as DatasetRecord;
  }

  /** Takes in a reply, and returns whether it brought anything new. `isProof` says that Redis has just given it. */
  heard({ datasets }: News, isProof = false): boolean {
    const [news, before] = [datasets.find(({ id }) => id === this.id), this.#known];
    try {
      if (news) this.#take(news, isProof);
      else if (!this.cursor) throw this.#transport.failure("its reply is to another request");
    } catch (error) {
      this.failed(toError(error));
      return false;
    }
    [this.#error, this.#failures, this.retryAt] = [undefined, 0, -Infinity];
    this.#tell(before && this.#known !== before && isAhead(this.#known!.cursor, before.cursor));
    return this.#known !== before;
  }

  /** Retries are spread over their whole period, so that the clients of a feed that restarts do not come back at once. */
  failed(error: Error, jitter: number = Math.random()): void {
    this.#error = error.cause === 404 || error.cause === 403 ? this.#refusal(error.cause) : error;
    const periodMs = Math.min(RETRY_MS.max, RETRY_MS.first * 2 ** ++this.#failures);
    this.retryAt = performance.now() + periodMs * (0.1 + 0.9 * jitter);
    this.#tell(false);
  }

  async #ask(isConfirmed: boolean): Promise<boolean> {
    const query: Query = [["news", this.id]];
    if (isConfirmed) query.push(["confirm", ""]);
    try {
      const [before, news] = [this.#known, await this.#transport.news(query)];
      isConfirmed &&= !news.datasets[0]?.isUnconfirmed;
      this.heard(news, isConfirmed && before === this.#known);
      return isConfirmed;
    } catch (error) {
      this.failed(toError(error));
      throw this.#error;
    } finally {
      // The request that is waiting would not tell us soon that the feed is well again.
      if (this.#error && this.#watchers.size > 0) this.#longPoll.restart();
    }
  }

  async #content(kind: "value" | "part", name: string): Promise<Uint8Array | undefined> {
    const bytes = await this.#transport.content(this.id, kind, name);
    this.#isInDoubt ||= !bytes;
    return bytes;
  }

  /** A record that is behind ours is dropped, since it comes from a feed or a cache that lags. With proof, Redis has lost data. */
  #take({ status, record: line, value }: DatasetNews, isProof: boolean): void {
    if (status) throw this.#refusal(status);
    const record = parseRecord(bytesOf(String(line)));
    const [cursor, before] = [cursorOf(record), this.#known?.cursor];
    const isLoss = isProof && !!before && isAhead(before, cursor);
    if (!isAhead(cursor, before) && !isLoss) return;
    const version = servedEntry(record)?.version;
    this.#known = {
      record,
      cursor: isLoss ? cursor : cursor.map((stamp, i) => Math.max(stamp, before?.[i] ?? 0)),
      carried: value && version ? { version, bytes: bytesOfBase64(value) } : undefined,
    };
  }

  #tell(isNews: unknown): void {
    const isFirst = this.#starting.length > 0;
    for (const resolve of this.#starting.splice(0)) resolve();
    // A pull that is making its own request hears of the result anyway.
    const isAsked = Object.values(this.#needs).some(Boolean);
    for (const watcher of [...this.#watchers]) {
      if (isNews) watcher.announced(this.#known!.record, this.#known!.carried);
      else if (!isFirst && !isAsked) watcher.resync();
    }
  }

  #refusal(status: number): LastgoodError {
    const key = show(nameOf(this.id).key);
    if (status === 503) return this.#transport.failure("it cannot reach Redis");
    if (status === 403) {
      return this.#transport.failure(`it answered 403, so it does not allow us ${key}`);
    }
    const message =
      `The feed at ${this.#transport.place} does not serve ${key} with this schemaVersion`;
    return new LastgoodError("NOT_FOUND", `${message}: it answered ${Number(status)}`);
  }
}
