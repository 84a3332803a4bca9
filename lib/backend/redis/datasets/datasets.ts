import { batched } from "../../../base/batcher.ts";
import { splitLine, textOf } from "../../../base/bytes.ts";
import { LOST_TTL_MS, REPORT_TTL_MS } from "../../dataset_store.ts";
import type {
  Checksum,
  Commit,
  CommitResult,
  DatasetStore,
  ReaderNote,
  ReaderReport,
  SeenNote,
  Watcher,
} from "../../dataset_store.ts";
import {
  checkInScript,
  commitScript,
  indexScript,
  readMarkedScript,
  removeScript,
  reportReaderScript,
  verifyScript,
} from "./scripts.ts";
import type { Keys } from "../keys.ts";
import type { Link } from "../connection/link.ts";
import type { Subscriptions } from "../connection/subscriptions.ts";
import { RedisParts } from "./parts.ts";
import { systemClock } from "../../../base/clock.ts";
import { atMost, ignore } from "../../../base/wait.ts";
import { WipeProbe } from "./wipe_probe.ts";

const INDEX_MS = 500;
const INDEX_BATCH = 100;
const MAX_WANTED = 1000;

/** What readers need uses plain commands, no scripts, so that a read-only user will do. */
export class RedisDatasets implements DatasetStore {
  readonly parts: RedisParts;
  readonly #link: Link;
  readonly #subscriptions: Subscriptions;
  readonly #keys: Keys;
  readonly #now: () => number;
  readonly #refused: (error: Error) => void;
  readonly #wipeProbe: WipeProbe;
  /** The keys that a writer of ours has begun to check in at, and has not checked out of. */
  readonly #present = new Set<string>();

  constructor(
    link: Link,
    subscriptions: Subscriptions,
    keys: Keys,
    now: () => number,
    refused: (error: Error) => void,
  ) {
    this.#refused = refused;
    this.parts = new RedisParts(link, keys);
    this.#link = link;
    this.#subscriptions = subscriptions;
    this.#keys = keys;
    this.#now = now;
    this.#wipeProbe = new WipeProbe(link, () => subscriptions.resyncAll());
  }

  list(prefix: string): Promise<string[]> {
    // No character of an id sorts after the tilde.
    return this.#link.call((redis) =>
      redis.zrangebylex(this.#keys.index, `[${prefix}`, `(${prefix}~`)
    );
  }

  register(id: string): Promise<void> {
    return this.#index([id]);
  }

  #index(ids: string[]): Promise<void> {
    const { index } = this.#keys;
    return this.#link.call(async (redis) => {
      const scores = await redis.zmscore(index, ids).catch(() => []);
      const missing = ids.filter((_, at) => !scores[at]);
      if (missing.length > 0) await indexScript(redis, [index], missing);
    });
  }

  /** The index may be on a dead shard, and only listing needs it. */
  readonly #tryToRegister = batched(INDEX_BATCH, async (ids: string[]): Promise<void[]> => {
    await atMost(systemClock, INDEX_MS, this.#index(ids));
    return [];
  });

  read(id: string): Promise<Uint8Array | undefined> {
    return this.#field(id, "record");
  }

  fetch(id: string, version: number): Promise<Uint8Array | undefined> {
    return this.#field(id, `value:${version}`);
  }

  async readAll(id: string): ReturnType<DatasetStore["readAll"]> {
    const fields = await this.#link.call((redis) => redis.hgetallBuffer(this.#keys.dataset(id)));
    const values = Object.entries(fields).filter(([name]) => name.startsWith("value:"))
      .map(([name, bytes]) => [Number(name.slice("value:".length)), bytes] as const);
    return { record: fields.record, values: new Map(values) };
  }

  async #field(id: string, field: string): Promise<Uint8Array | undefined> {
    const key = this.#keys.dataset(id);
    return await this.#link.callCorked((redis) => redis.hgetBuffer(key, field)) ?? undefined;
  }

  async commit(id: string, commit: Commit): Promise<CommitResult> {
    // Versions travel as text, because Lua prints a long number with an exponent.
    const rest = JSON.stringify({
      claim: commit.claim,
      owner: commit.owner,
      intact: commit.intact?.version.toString(),
      sha1: commit.intact?.sha1,
      parts: commit.segments?.map(({ parts }) => parts),
      keep: Object.fromEntries(commit.keep.map((version) => [version, true])),
      channel: commit.announce ? this.#keys.channel(id) : undefined,
      carry: commit.carry?.toString(),
      mark: commit.mark,
      isAfterWipe: commit.mark && commit.isAfterWipe,
      now: commit.mark && Math.floor(this.#now()),
    });
    const segments = commit.segments?.map((segment) => this.#keys.segment(id, segment.id)) ?? [];
    const keys = [this.#keys.dataset(id), ...segments];
    if (commit.mark) keys.push(this.#keys.publishers(id));
    const args = [rest, commit.expected ?? "", commit.record, ...[...commit.put].flat()];
    const [outcome, record, unsent] = await this.#link.call(
      (redis) => commitScript(redis, keys, args),
      Math.max(0, ...[...commit.put.values()].map(({ length }) => length)),
    );
    if (commit.mark && String(outcome) === "done") {
      // Release 0.2.0 announces no removal. If we missed one, the next wipe would undo it.
      this.#wipeProbe.watch(this.#keys.publishers(id), commit.mark.publisher, keys[0]);
    }
    // A message is only a hint, so a user who may not publish must not fail a commit that is done.
    if (unsent) {
      await this.#link.call((redis) => redis.publish(this.#keys.channel(id), unsent)).catch((
        error,
      ) => this.#link.failure || this.#refused(error));
    }
    return { outcome: String(outcome), record: record ?? undefined } as CommitResult;
  }

  async verify(id: string, values: readonly Checksum[]): Promise<number[]> {
    const args = values.flatMap(({ version, sha1 }) => [version, sha1]);
    const keys = [this.#keys.dataset(id)];
    return (await this.#link.callCorked((redis) => verifyScript(redis, keys, args))).map(Number);
  }

  async checkIn(id: string, writer: string, ttlMs: number): Promise<string[]> {
    const key = this.#keys.writers(id);
    this.#present.add(key);
    const checkingIn = this.#link.callCorked((redis) =>
      checkInScript(redis, [key], [writer, ttlMs])
    );
    const [writers] = await Promise.all([checkingIn, this.#tryToRegister(id)]);
    if (this.#present.has(key)) this.#wipeProbe.watch(key, writer);
    return writers.map(String);
  }

  async stayCheckedIn(id: string, writer: string, ttlMs: number): Promise<boolean> {
    const key = this.#keys.writers(id);
    return await this.#link.callCorked((redis) =>
      redis.zadd(key, "XX", "CH", this.#now() + ttlMs, writer)
    ) === 1;
  }

  async checkOut(id: string, writer: string): Promise<void> {
    this.#present.delete(this.#keys.writers(id));
    this.#wipeProbe.forget(this.#keys.writers(id), writer);
    await this.#link.call((redis) => redis.zrem(this.#keys.writers(id), writer));
  }

  writers(id: string): Promise<string[]> {
    const key = this.#keys.writers(id);
    return this.#link.call((redis) => redis.zrangebyscore(key, this.#now(), "+inf"));
  }

  reportReader(
    id: string,
    { before, now }: { before?: ReaderReport; now?: ReaderReport },
  ): Promise<boolean> {
    const members = [before, now].map((each) =>
      each && !each.note?.hasLeft ? `${each.version} ${each.reader}` : ""
    );
    const notes = [before, now].map((each) => each?.note ? JSON.stringify(each.note) : "");
    const keys = [this.#keys.readers(id), this.#keys.readerNotes(id)];
    const reporting = this.#link.call((redis) =>
      reportReaderScript(redis, keys, [REPORT_TTL_MS, ...members, ...notes, LOST_TTL_MS]).then(
        Boolean,
        (error) => {
          if (/NOPERM|can't run|unknown command/.test(error.message)) return false;
          throw error;
        },
      )
    );
    if (now?.version === 0) {
      reporting.then((isStored) => isStored && this.#markWanted(id)).catch(ignore);
    }
    return reporting;
  }

  wanted(): Promise<string[]> {
    return this.#link.call((redis) =>
      redis.zrangebyscore(this.#keys.wanted, this.#now(), "+inf", "LIMIT", 0, MAX_WANTED)
    );
  }

  /** Apart from the index, where a misspelt schemaVersion would make the key ambiguous, and would stay for good. */
  #markWanted(id: string): Promise<unknown> {
    const [key, now] = [this.#keys.wanted, this.#now()];
    return this.#link.call((redis) =>
      Promise.all([
        redis.zremrangebyscore(key, "-inf", now),
        redis.zadd(key, now + REPORT_TTL_MS, id),
        redis.pexpire(key, REPORT_TTL_MS),
      ])
    );
  }

  countReaders(id: string): Promise<number> {
    return this.#link.call((redis) => redis.zcount(this.#keys.readers(id), this.#now(), "+inf"));
  }

  async readers(id: string, limit: number): Promise<ReaderReport[]> {
    const members = await this.#link.call((redis) =>
      redis.zrangebyscore(this.#keys.readers(id), this.#now(), "+inf", "LIMIT", 0, limit)
    );
    // A lost write leaves a reader's old member behind for a while. The later one counts.
    const versions = new Map(
      members.map((each) => [each.slice(each.indexOf(" ") + 1), parseInt(each)]),
    );
    return [...versions].map(([reader, version]) => ({ reader, version }));
  }

  async readerNotes(id: string, since = this.#now() - LOST_TTL_MS): Promise<SeenNote[]> {
    const key = this.#keys.readerNotes(id);
    // A note's score is when it expires. RESP3 gives pairs, where RESP2 gives one flat list.
    const reply = await this.#link.call((redis) =>
      redis.zrangebyscore(key, since + REPORT_TTL_MS, "+inf", "WITHSCORES")
    );
    const items = (reply as unknown[]).flat();
    const notes = new Map<string, SeenNote>();
    for (let i = 0; i < items.length; i += 2) {
      const note: ReaderNote = JSON.parse(items[i] as string);
      notes.set(note.reader, { ...note, seenAt: Number(items[i + 1]) - REPORT_TTL_MS });
    }
    return [...notes.values()];
  }

  async readMarked(id: string, publisher: string): ReturnType<DatasetStore["readMarked"]> {
    const keys = [this.#keys.dataset(id), this.#keys.publishers(id)];
    const [record, mark] = await this.#link.callCorked((redis) =>
      readMarkedScript(redis, keys, [publisher])
    );
    return { record: record ?? undefined, isMarked: !!mark };
  }

  async unmarkPublisher(id: string, publisher: string): Promise<void> {
    const key = this.#keys.publishers(id);
    this.#wipeProbe.forget(key, publisher);
    await this.#link.call((redis) => redis.zrem(key, publisher));
  }

  async remove(id: string): Promise<boolean> {
    const keys = [this.#keys.dataset(id), this.#keys.writers(id)];
    if (!await this.#link.call((redis) => removeScript(redis, keys, []))) return false;
    await this.#link.call((redis) => redis.zrem(this.#keys.index, id));
    return true;
  }

  watch(id: string, watcher: Watcher): () => void {
    return this.#subscriptions.add(this.#keys.channel(id), {
      message(message) {
        const [record, carried] = splitLine(message);
        const [version, bytes] = splitLine(carried);
        watcher.announced(
          record,
          bytes.length ? { version: Number(textOf(version)), bytes } : undefined,
        );
      },
      resync: () => watcher.resync(),
    });
  }
}
