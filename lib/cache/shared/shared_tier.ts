import {
  type Claimed,
  type ClaimRequest,
  type Commit,
  fingerprint,
  KEY_MARK,
  newToken,
  type Outcome,
  type Steps,
  type Verdict,
} from "../../backend/cache_backend.ts";
import { batched } from "../../base/batcher.ts";
import { Alarm } from "../../base/clock.ts";
import { KeyedQueue } from "../../base/keyed_queue.ts";
import { ignore } from "../../base/wait.ts";
import type { Target } from "../call.ts";
import type { LocalSide } from "./local_side.ts";
import type { Key } from "../key.ts";
import type { Entry } from "../memory/entry.ts";
import { EntryCodec, type NamedSlot } from "./entry_codec.ts";
import type { Outbox } from "./outbox.ts";
import { Reads } from "./reads.ts";
import { joinEntry } from "./stored_entry.ts";
import { Waiters } from "./waiters.ts";

/** Where a cache keeps its entries, and where its invalidations wait to reach their marks. */
export interface Sharing {
  readonly steps: Steps;
  readonly outbox: Outbox;
}

/** A key's marks as they stood before a load or a write. */
export interface Claim extends Claimed {
  readonly slot: NamedSlot;
  readonly owner: string;
  /** We were given the load lock. */
  readonly isMine: boolean;
  /** What was stored then, if it was asked for and is valid. */
  readonly entry: Entry | undefined;
}

interface Write {
  readonly entry?: Entry;
  readonly plain?: Uint8Array;
  /** Voids every other copy and load of the key, and tells the other processes. */
  readonly replace?: boolean;
  /** What must be as the claim saw it. Default: the marks. */
  readonly unchanged?: "nothing" | "the marks and the entry";
  readonly outcome?: Outcome;
}

/**
 * One cache's entries in Redis or a store. Calls that come together go as one step for many keys.
 * Its methods reject if it cannot be reached.
 */
export class SharedTier {
  readonly reads: Reads;
  readonly waiters: Waiters;
  readonly #cache: LocalSide;
  readonly #steps: Steps;
  readonly #outbox: Outbox;
  readonly #codec: EntryCodec;
  readonly #claim: (request: ClaimRequest) => Promise<Claimed>;
  readonly #commit: (commit: Commit, bytes?: number) => Promise<Verdict>;
  readonly #writes = new KeyedQueue();
  /** The claims whose lock we hold, and keep renewing. */
  readonly #held = new Set<Claim>();
  readonly #renewal: Alarm;
  /** A dead process holds up the others for no longer than its load could have. */
  readonly #minHoldMs: number;
  /** A load that blocks the event loop cannot renew its claim, so claims grow to fit the slowest. */
  #holdMs: number;
  #closed = false;

  constructor(cache: LocalSide, { steps, outbox }: Sharing) {
    const { clock, context, settings } = cache;
    this.#cache = cache;
    this.#steps = steps;
    this.#outbox = outbox;
    this.#codec = new EntryCodec(cache, steps, outbox);
    this.reads = new Reads(cache, steps, outbox, this.#codec);
    this.waiters = new Waiters(context.backend.cache.locks, clock);
    this.#claim = batched(steps.batchSize, (requests) => steps.claim(requests));
    this.#commit = batched(steps.batchSize, (commits) => steps.commit(commits));
    this.#renewal = new Alarm(clock);
    this.#holdMs = this.#minHoldMs = Math.min(context.leaseMs, Math.max(settings.timeoutMs, 1000));
  }

  /** Throws `UNENCODABLE` or `TOO_LARGE`. */
  encode(entry: Entry): Uint8Array {
    const plain = this.#codec.serializer.encode(entry.value);
    entry.bytes = plain.length;
    return plain;
  }

  /** Gives nothing for a lock once the service is closing, since nobody would release it. */
  async claim(
    target: Target,
    { lock, seen, wantsEntry }: Pick<ClaimRequest, "lock" | "seen"> & { wantsEntry?: boolean },
  ): Promise<Claim | undefined> {
    const slot = this.#codec.slotOf(target.key, target.tagMarks);
    if (lock && this.#outbox.covers(slot.marks)) await this.#outbox.delivered(slot.marks);
    if (lock && this.#closed) return undefined;
    const owner = newToken();
    const claimed = await this.#claim({
      ...slot,
      holdMs: this.#holdMs,
      lock,
      owner,
      seen,
      wantsValue: wantsEntry,
    });
    const claim = {
      ...claimed,
      slot,
      owner,
      isMine: claimed.lock?.holder === owner,
      entry: undefined as Entry | undefined,
    };
    if (claim.isMine && this.#held.add(claim).size === 1) this.#keepRenewing();
    try {
      claim.entry = await this.#codec.decode(target, slot, claimed, this.#codec.times(), 0);
    } catch (error) {
      this.release(claim);
      throw error;
    }
    if (!lock || !this.#closed) return claim;
    this.release(claim);
  }

  /** Releases the lock too. */
  async commit(
    claim: Claim,
    { entry, plain, replace, unchanged, outcome }: Write,
  ): Promise<Verdict> {
    const { clock, meter } = this.#cache;
    const { slot, owner, isMine } = claim;
    const keyToken = replace ? newToken() : undefined;
    const tokens = keyToken ? claim.tokens.with(KEY_MARK, keyToken) : claim.tokens;
    const bytes = plain &&
      await this.#codec.serializer.pack(joinEntry(entry!, tokens, plain), slot.text);
    if (isMine && !this.#held.delete(claim)) return "unknown";
    if (this.#held.size === 0) this.#renewal.clear();
    const startedAt = clock.monotonic();
    const lock = isMine ? { name: claim.lock!.name, owner, outcome } : undefined;
    try {
      return await this.#commit({
        key: slot.key,
        marks: slot.marks,
        ifTokens: unchanged === "nothing" ? undefined : claim.tokens,
        ifValue: unchanged === "the marks and the entry" ? fingerprint(claim.value) : undefined,
        lock,
        entry: bytes &&
          {
            bytes,
            keyToken,
            lifeMs: Math.max(1, Math.ceil(entry!.bornAt + entry!.lifeMs - startedAt)),
          },
      }, bytes?.length);
    } catch (error) {
      // Redis may have refused only the write, as when it is out of memory.
      if (lock && bytes) {
        this.#commit({ ...slot, lock: { ...lock, outcome: "unshared" } }).catch(ignore);
      }
      throw error;
    } finally {
      if (bytes) meter.store.add(clock.monotonic() - startedAt);
    }
  }

  /** Gives the lock up if we still hold it, and tells its waiters why. Never rejects. */
  async release(claim: Claim, outcome?: Outcome): Promise<void> {
    if (this.#held.has(claim)) await this.commit(claim, { outcome }).catch(ignore);
  }

  /** Runs a write after this process's earlier writes and invalidations of the key, and before its later ones. */
  inOrder<T>({ key, tagMarks }: Omit<Target, "required">, write: () => Promise<T>): Promise<T> {
    const { text, marks } = this.#codec.slotOf(key, tagMarks);
    return this.#outbox.ordered(marks, (ready) => this.#writes.run(text, () => ready.then(write)));
  }

  /** Without a key, the entries of every version. */
  free(key?: Key): Promise<void> {
    if (key === undefined) return this.#steps.free(this.#codec.prefix, "prefix");
    return this.#steps.free(this.#codec.slotOf(key, []).key, "key");
  }

  loadTook(ms: number): void {
    this.#holdMs = Math.max(this.#minHoldMs, Math.min(2 * ms, 60_000), 0.9 * this.#holdMs);
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.waiters.close();
    await Promise.all([...this.#held].map((claim) => this.release(claim)));
  }

  #keepRenewing(): void {
    this.#renewal.set(this.#minHoldMs / 3, () => {
      this.#keepRenewing();
      for (const { slot, owner, tokens } of this.#held) {
        this.#claim({ ...slot, holdMs: this.#holdMs, lock: "if mine", owner, seen: tokens }).catch(
          ignore,
        );
      }
    });
  }
}
