import {
  EVERYTHING,
  KEY_MARK,
  type Reading,
  type Slot,
  type Steps,
} from "../../backend/cache_backend.ts";
import { batched } from "../../base/batcher.ts";
import { hasCode } from "../../base/errors.ts";
import { encodeName, rootOf } from "../../base/name.ts";
import { decode, type Opened } from "../../codec/deserializer.ts";
import type { Serializer } from "../../codec/serializer.ts";
import type { Decoding } from "../../codec/traits.ts";
import type { Target } from "../call.ts";
import type { LocalSide } from "./local_side.ts";
import { type Key, keyToText } from "../key.ts";
import { Entry } from "../memory/entry.ts";
import { nameMark } from "./invalidator.ts";
import type { Outbox } from "./outbox.ts";
import { matchEntry, parseEntry, type Stored } from "./stored_entry.ts";

export interface NamedSlot extends Slot {
  /** The cache key as text, which a signature covers. */
  readonly text: string;
}

/** One reading of both clocks, which a whole batch shares. */
export interface Times {
  readonly now: number;
  readonly backendNow: number;
}

type Decoded = Entry | undefined | Promise<Entry | undefined>;

const MAX_REREADS = 20;

/** Names one cache's entries in the shared tier, and turns them into bytes and back. */
export class EntryCodec {
  readonly prefix: string;
  readonly serializer: Serializer;
  readonly #cache: LocalSide;
  readonly #steps: Steps;
  readonly #outbox: Outbox;
  readonly #nameMark: string;
  readonly #keyMarkPrefix: string;
  readonly #versionPrefix: string;
  readonly #readMarks: (slot: Partial<Slot>) => Promise<Reading>;

  constructor(cache: LocalSide, steps: Steps, outbox: Outbox) {
    const { context, settings } = cache;
    const [name, version] = [encodeName(settings.name!), encodeName(settings.version)];
    this.serializer = context.serializerFor(settings.codec, `cache:${name}:${version}`);
    this.prefix = `${rootOf(context.namespace)}:cache:${name}:`;
    this.#cache = cache;
    this.#steps = steps;
    this.#outbox = outbox;
    this.#nameMark = nameMark(settings.name!);
    this.#keyMarkPrefix = `${this.#nameMark}:`;
    this.#versionPrefix = `${this.prefix}${version}:`;
    this.#readMarks = batched(steps.batchSize, (slots) => steps.read(slots));
  }

  slotOf(key: Key, tagMarks: readonly string[]): NamedSlot {
    const text = keyToText(key);
    const own = [EVERYTHING, this.#nameMark, this.#keyMarkPrefix + text];
    return {
      text,
      key: this.#versionPrefix + text,
      marks: tagMarks.length === 0 ? own : own.concat(tagMarks),
    };
  }

  times(): Times {
    return { now: this.#cache.clock.monotonic(), backendNow: this.#cache.context.backend.now() };
  }

  /** The entry, unless it is void, damaged or refused by `validate`. At once, where that can be. */
  decode(
    target: Target,
    slot: NamedSlot,
    reading: Reading,
    times: Times,
    rereads = MAX_REREADS,
  ): Decoded {
    if (!reading.value) return undefined;
    try {
      const opened = this.serializer.open(reading.value, slot.text);
      const decoded = opened instanceof Promise
        ? opened.then((opened) => this.#check(target, slot, reading, opened, times, rereads))
        : this.#check(target, slot, reading, opened, times, rereads);
      return decoded instanceof Promise
        ? decoded.catch((error) => this.#unreadable(error))
        : decoded;
    } catch (error) {
      return this.#unreadable(error);
    }
  }

  #check(
    target: Target,
    slot: NamedSlot,
    reading: Reading,
    { codec, plain }: Opened,
    times: Times,
    rereads: number,
  ): Decoded {
    const matched = reading.tokenBytes && matchEntry(plain, reading.tokenBytes, target.tagMarks);
    if (matched) return this.#entry(target, matched, codec, Infinity, times);

    const stored = parseEntry(plain);
    const { tagMarks, tokens: own } = stored;
    const { tokens } = reading;
    // An entry from before a tag was added to the code would not hear of that tag.
    if (target.required.some((mark) => !tagMarks.includes(mark))) return undefined;
    if (tokens[KEY_MARK] && !isSameToken(tokens[KEY_MARK], own[KEY_MARK])) {
      if (rereads === 0) return undefined;
      return this.#steps.readAgain(slot, reading)
        .then((next) => next && this.decode(target, slot, next, this.times(), rereads - 1));
    }
    if (tagMarks.every((mark, i) => mark === target.tagMarks[i])) {
      return this.#entry(target, stored, codec, expiryOf(own, tokens), times);
    }
    // It has tags that the call did not know of.
    if (this.#outbox.covers(tagMarks)) return undefined;
    return this.#readMarks({ marks: tagMarks }).then((tags) => {
      const current = [...tokens.slice(0, KEY_MARK + 1), ...tags.tokens];
      return this.#entry(target, stored, codec, expiryOf(own, current), this.times());
    });
  }

  /** `expiredAt` is as `expiryOf` gives it. */
  #entry(
    { key, required }: Target,
    { createdAt, ttlMs, lifeMs, tagMarks, body }: Stored,
    codec: Decoding,
    expiredAt: number | undefined,
    { now, backendNow }: Times,
  ): Entry | undefined {
    if (expiredAt === undefined) return undefined;
    const { rules, settings } = this.#cache;
    const bornAt = now - Math.max(0, backendNow - createdAt);
    // Entries with no tags of their own share one array.
    if (tagMarks.length === required.length && tagMarks.length < 2) tagMarks = required;
    const entry = new Entry(key, tagMarks, decode(codec, body), createdAt, bornAt, ttlMs, lifeMs);
    entry.bytes = body.length;
    if (expiredAt !== Infinity) {
      entry.expire(Math.min(now, bornAt + expiredAt - createdAt), settings.graceMs);
    }
    const isUsable = entry.lasts(now, Infinity) && rules.isValid(rules.setHotAge(entry), now);
    return isUsable ? entry : undefined;
  }

  #unreadable(error: unknown): undefined {
    if (!hasCode(error, "DAMAGED", "UNSUPPORTED", "TOO_LARGE")) throw error;
    return this.#cache.meter.report("decode", error);
  }
}

/** Expiring a mark only appends a time to its token. */
function isSameToken(a: string | undefined, b: string): boolean {
  return a === b || a?.split("@")[0] === b.split("@")[0];
}

/** When an entry with these tokens was expired: `Infinity` if it was not, nothing if it is void. */
function expiryOf(own: readonly string[], current: Reading["tokens"]): number | undefined {
  let expiredAt = Infinity;
  for (let i = 0; i < own.length; i++) {
    if (current[i] === own[i]) continue;
    if (!isSameToken(current[i], own[i])) return undefined;
    expiredAt = Math.min(expiredAt, Number(current[i]!.split("@")[1]) || 0);
  }
  return expiredAt;
}
