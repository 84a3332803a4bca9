import { asBuffer } from "../../base/buffer.ts";
import { textOf } from "../../base/bytes.ts";
import type { Clock } from "../../base/clock.ts";
import { atMost, coalesce, sleep } from "../../base/wait.ts";
import { type Cursor, cursorOf, type DatasetNews, isAhead } from "../../bg/feed_protocol.ts";
import type { Carried, Feed } from "../../bg/feed.ts";
import { type DatasetRecord, formatRecord } from "../../bg/record/record.ts";
import { MAX_CARRIED_BYTES } from "../../bg/record/updater.ts";
import type { PublicContent } from "./public_content.ts";
import { publicRecord } from "./public_record.ts";

/** However many clients ask, the record is read from Redis at most once in this time. */
const MIN_READ_GAP_MS = 100;
/** A request waits for Redis no longer than this, and then gets what the feed holds. */
const MAX_READ_MS = 1000;

/** One dataset's record, kept up to date for all the clients of a feed. */
export class ServedDataset {
  readonly id: string;
  readonly content: PublicContent;
  /** Called at each new record. These are the requests that wait. */
  readonly waiters = new Set<() => void>();
  readonly #feed: Feed;
  readonly #clock: Clock;
  #held: { stored: Cursor; cursor: Cursor; record: string; value?: string } | undefined;
  #readAt = -Infinity;
  #announcements = 0;

  constructor(id: string, feed: Feed, content: PublicContent, clock: Clock) {
    this.id = id;
    this.content = content;
    this.#feed = feed;
    this.#clock = clock;
  }

  /** Returns the function that stops it. */
  follow(): () => void {
    const stop = this.#feed.watch({
      announced: (record, carried) => {
        this.#announcements++;
        // A read may have overtaken it.
        if (isAhead(cursorOf(record), this.#held?.stored)) this.#take(record, carried);
      },
      resync: () => this.read(),
    });
    this.read();
    return stop;
  }

  get hasRecord(): boolean {
    return !!this.#held;
  }

  hasNewsFor(cursor: Cursor | undefined): boolean {
    return !this.#held ? !cursor : isAhead(this.#held.cursor, cursor);
  }

  news(): DatasetNews {
    const [held, bytes] = [this.#held, this.content.served];
    if (!held) return { id: this.id, status: 503 };
    if (bytes && bytes.length <= MAX_CARRIED_BYTES) {
      held.value ??= asBuffer(bytes).toString("base64");
    }
    return { id: this.id, record: held.record, value: held.value };
  }

  /** Resolves to whether a read that began after this call has succeeded in time. */
  async confirm(): Promise<boolean> {
    let hasRead = false;
    await atMost(this.#clock, MAX_READ_MS, this.read().then((result) => hasRead = result));
    return hasRead;
  }

  /** Resolves to whether it worked. The service reports an outage, and clients see the age. */
  readonly read: () => Promise<boolean> = coalesce(async () => {
    const waitMs = this.#readAt + MIN_READ_GAP_MS - this.#clock.monotonic();
    if (waitMs > 0) await sleep(this.#clock, waitMs);
    this.#readAt = this.#clock.monotonic();
    const announcements = this.#announcements;
    const record = await this.#feed.record().catch(() => undefined);
    if (!record) return false;
    // A record that is behind ours has been wiped or removed, unless an announcement overtook it.
    if (announcements === this.#announcements || isAhead(cursorOf(record), this.#held?.stored)) {
      this.#take(record);
    }
    return true;
  });

  #take(stored: DatasetRecord, carried?: Carried): void {
    const record = publicRecord(stored, this.content.update(stored, carried));
    const line = textOf(formatRecord(record));
    this.#held = { stored: cursorOf(stored), cursor: cursorOf(record), record: line };
    for (const wake of [...this.waiters]) wake();
  }
}
