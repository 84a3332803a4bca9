import { EVERYTHING, type Marks, newToken } from "../backend/cache_backend.ts";
import type { Serializer } from "../codec/serializer.ts";
import { hasCode } from "../errors.ts";
import { encodeName } from "../name.ts";
import { FROM_BEHIND, type Store, type StoreOptions } from "../stores/store.ts";
import { Turns } from "../turns.ts";
import { Claim } from "./claim.ts";
import type { CacheContext } from "./context.ts";
import { Entry } from "./entry.ts";
import { nameMark } from "./invalidator.ts";
import { type Key, keyToText } from "./key.ts";
import type { Outbox } from "./outbox.ts";
import type { CacheSettings } from "./settings.ts";
import type { Meter } from "./stats.ts";
import { openEntry, packEntry } from "./stored_entry.ts";

/** Where a cache's entries and marks are kept. */
export interface Place {
  readonly store: Store;
  readonly marks: Marks;
  readonly outbox: Outbox;
}

/** An entry with the tags that it was stored with. */
export interface Tagged {
  readonly entry: Entry;
  readonly tagMarks: readonly string[];
}

const DEEP = { [FROM_BEHIND]: true } as StoreOptions;

/** One cache's entries in Redis or a store. Its methods reject if that cannot be reached. */
export class SharedTier {
  readonly serializer: Serializer;
  readonly #context: CacheContext;
  readonly #place: Place;
  readonly #settings: CacheSettings;
  readonly #meter: Meter;
  readonly #nameMark: string;
  readonly #prefix: string;
  readonly #versionPrefix: string;
  readonly #replacing = new Turns();
  /** A load that blocks the event loop cannot renew its claim, so claims grow to fit the slowest. */
  #holdMs: number;

  constructor(context: CacheContext, place: Place, settings: CacheSettings, meter: Meter) {
    this.serializer = context.serializerFor(
      settings.codec,
      `cache:${encodeName(settings.name!)}:${encodeName(settings.version)}`,
    );
    this.#context = context;
    this.#place = place;
    this.#settings = settings;
    this.#meter = meter;
    this.#nameMark = nameMark(settings.name!);
    this.#prefix = `lastgood:${encodeName(context.namespace)}:cache:${encodeName(settings.name!)}:`;
    this.#versionPrefix = `${this.#prefix}${encodeName(settings.version)}:`;
    this.#holdMs = context.leaseMs;
  }

  /** Whether an invalidation of this key has yet to get there, so that it must not be used. */
  isBehind(key: Key, tagMarks: readonly string[]): boolean {
    const { outbox } = this.#place;
    return !outbox.isEmpty && outbox.covers(this.#marksOf(keyToText(key), tagMarks));
  }

  /** `watch` hears of tags beyond the expected ones, before their marks are read. */
  async read(
    key: Key,
    expected: readonly string[],
    watch: (mark: string) => void,
    deep: boolean,
  ): Promise<Tagged | undefined> {
    const { backend, clock } = this.#context;
    const { store, marks } = this.#place;
    const text = keyToText(key);
    const startedAt = clock.monotonic();
    let [stored, tokens] = await Promise.all([
      store.get(this.#versionPrefix + text, deep ? DEEP : undefined).catch((error) =>
        this.#unreadable(error)
      ),
      marks.read(this.#marksOf(text, expected)),
    ]);
    this.#meter.store.add(clock.monotonic() - startedAt);
    const head = stored &&
      await openEntry(this.serializer, text, stored.value).catch((error) =>
        this.#unreadable(error)
      );
    // An entry from before a tag was added to the code would not hear of that tag.
    if (!head || !expected.every((mark) => head.tagMarks.includes(mark))) return undefined;
    const { tagMarks, createdAt } = head;
    if (tagMarks.some((mark, i) => mark !== expected[i])) {
      tagMarks.forEach(watch);
      if (this.isBehind(key, tagMarks)) return undefined;
      tokens = await marks.read(this.#marksOf(text, tagMarks));
    }

    let expiredAt = Infinity;
    for (const [i, token] of tokens.entries()) {
      if (token === head.tokens[i]) continue;
      const [current, at] = token?.split("@") ?? [];
      if (current !== head.tokens[i].split("@")[0]) return undefined;
      expiredAt = Math.min(expiredAt, Number(at) || 0);
    }
    const now = clock.monotonic();
    const bornAt = now - Math.max(0, backend.now() - createdAt);
    try {
      const entry = new Entry(key, head.value(), createdAt, bornAt, head.ttlMs, head.lifeMs);
      entry.bytes = head.bytes;
      if (expiredAt !== Infinity) {
        entry.expire(Math.min(now, bornAt + expiredAt - createdAt), this.#settings.graceMs);
      }
      return entry.lasts(now, Infinity) ? { entry, tagMarks } : undefined;
    } catch (error) {
      return this.#unreadable(error);
    }
  }

  async claim(key: Key, tagMarks: readonly string[]): Promise<Claim> {
    const { backend: { cache: { locks } }, clock } = this.#context;
    const { marks } = this.#place;
    const text = keyToText(key);
    const names = this.#marksOf(text, tagMarks);
    const tokens = await marks.capture(names, this.#holdMs);
    return new Claim(
      { marks, locks, clock },
      this.#versionPrefix + text,
      names,
      tokens,
      this.#holdMs,
    );
  }

  loadTook(ms: number): void {
    this.#holdMs = Math.max(this.#context.leaseMs, Math.min(2 * ms, 60_000), 0.9 * this.#holdMs);
  }

  /** How long the shared tier must keep the entry, and its marks. */
  lifeLeft({ lifeMs, bornAt }: Entry): number {
    return lifeMs - (this.#context.clock.monotonic() - bornAt);
  }

  async write(
    { entry, tagMarks }: Tagged,
    plain: Uint8Array,
    tokens: readonly string[],
  ): Promise<void> {
    const { clock } = this.#context;
    const { createdAt, ttlMs, lifeMs } = entry;
    const bytes = await packEntry(
      this.serializer,
      keyToText(entry.key),
      { createdAt, ttlMs, lifeMs, tagMarks, tokens },
      plain,
    );
    const startedAt = clock.monotonic();
    await this.#place.store.set(this.#versionPrefix + keyToText(entry.key), bytes, {
      ttlMs: this.lifeLeft(entry),
    });
    this.#meter.store.add(clock.monotonic() - startedAt);
  }

  /** Writes under a new token for the key, which voids every load of it that has begun. */
  replace(tagged: Tagged, plain: Uint8Array): Promise<void> {
    const { marks, outbox } = this.#place;
    const [all, name, key, ...tags] = this.#marksOf(keyToText(tagged.entry.key), tagged.tagMarks);
    const lifeMs = this.lifeLeft(tagged.entry);
    return outbox.precede(this.#replacing.take(key, async () => {
      const tokens = (await marks.capture([all, name, ...tags], lifeMs)).toSpliced(
        2,
        0,
        newToken(),
      );
      await Promise.all([this.write(tagged, plain, tokens), marks.replace(key, tokens[2], lifeMs)]);
    }));
  }

  /**
   * Turns every copy of the key stale, also those in other processes' front tiers, and resolves to
   * the tokens for its successor; or to nothing, if it was invalidated since `tokens` were taken.
   */
  async supersede(key: Key, tokens: readonly string[]): Promise<string[] | undefined> {
    const { marks } = this.#place;
    const [, , mark] = this.#marksOf(keyToText(key), []);
    await marks.change({ kind: "expire", marks: [mark] });
    const [token] = await marks.read([mark]);
    return token?.split("@")[0] === tokens[2].split("@")[0] ? tokens.with(2, token) : undefined;
  }

  /** Only frees space. It is the marks that make an entry void. */
  async free(key?: Key): Promise<void> {
    const { store } = this.#place;
    await (key === undefined
      ? store.clear?.(this.#prefix)
      : store.delete(this.#versionPrefix + keyToText(key)));
  }

  #marksOf(keyText: string, tagMarks: readonly string[]): string[] {
    return [EVERYTHING, this.#nameMark, `${this.#nameMark}:${keyText}`, ...tagMarks];
  }

  #unreadable(error: unknown): undefined {
    if (!hasCode(error, "DAMAGED", "UNSUPPORTED", "TOO_LARGE")) throw error;
    this.#meter.report("decode", error);
  }
}
