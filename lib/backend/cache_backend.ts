import { createHash } from "node:crypto";

/** What caches share. Calls are on a request's path: they answer soon, or reject. */
export interface CacheBackend {
  /** For a cache that names no store. */
  readonly steps: Steps | undefined;
  /** The marks of every cache, if the backend keeps them. If not, they live in each cache's store. */
  readonly marks: Marks | undefined;
  readonly locks: LoadLocks;
  /** Tells the other processes. */
  announce(change: MarkChange): Promise<void>;
  /** Hears the other processes. Where news was lost, it hears a change of everything. */
  listen(listener: (change: MarkChange) => void): void;
  /** Resolves once the listener has heard of every change that has been announced so far. */
  catchUp(): Promise<void>;
}

/** The steps of a shared tier, each for many keys. The fourth, invalidating, is `Marks.change`. */
export interface Steps {
  /** The most keys that one step should be given. */
  readonly batchSize: number;
  read(slots: readonly Partial<Slot>[]): Promise<Reading[]>;
  /**
   * For a reading whose entry and key mark disagree. Where the two are written apart, an overwrite
   * may have been under way, and this gives a later reading. It gives nothing if there is none.
   */
  readAgain(slot: Slot, last: Reading): Promise<Reading | undefined>;
  /** Creates the marks that are missing, notes their tokens, and may take the load lock. */
  claim(requests: readonly ClaimRequest[]): Promise<Claimed[]>;
  /** Stores each entry if its conditions hold, and releases its lock either way. */
  commit(commits: readonly Commit[]): Promise<Verdict[]>;
  /** Only frees space, since it is the marks that make an entry void. */
  free(key: string, how: "key" | "prefix"): Promise<void>;
}

/** An entry's key, with its marks: those of everything, the name, the key, and then each tag. */
export interface Slot {
  readonly key: string;
  readonly marks: readonly string[];
}

/** Where the key's own mark is among an entry's marks. */
export const KEY_MARK = 2;

export interface Reading {
  readonly value: Uint8Array | undefined;
  readonly tokens: readonly (string | undefined)[];
  /** `tokens` before decoding, where they came as bytes. A hit compares these, and decodes none. */
  readonly tokenBytes?: readonly (Uint8Array | null)[];
}

export interface ClaimRequest extends Slot {
  /** How long the marks and the lock must last. */
  readonly holdMs: number;
  readonly lock?: LockMode;
  readonly owner: string;
  /** The tokens as last read. If they still hold, the lock is taken in the same command. */
  readonly seen?: Reading["tokens"];
  readonly wantsValue?: boolean;
}

export interface Claimed extends Reading {
  readonly tokens: readonly string[];
  /** Set if a lock was asked for. The holder is the request's owner if it was granted. */
  readonly lock?: { readonly name: string; readonly holder: string | undefined };
}

export interface Commit extends Slot {
  /** The marks must still hold these. */
  readonly ifTokens?: readonly string[];
  /** The stored entry must still have this `fingerprint`. */
  readonly ifValue?: string;
  /** Must still be ours. */
  readonly lock?: { readonly name: string; readonly owner: string; readonly outcome?: Outcome };
  readonly entry?: {
    readonly bytes: Uint8Array;
    /** The marks are made to last as long. */
    readonly lifeMs: number;
    /** A new token for the key's mark, which voids every other copy and load. It is announced. */
    readonly keyToken?: string;
  };
}

/** "unknown" means that nothing was stored, though perhaps nothing had changed. */
export type Verdict = "held" | "changed" | "unknown";

/** What the waiters are told of a load that stored no new value. */
export type Outcome = "failed" | "unshared";

/** The mark that every entry carries. */
export const EVERYTHING = "all";

export interface MarkChange {
  readonly kind: "invalidate" | "expire";
  readonly marks: readonly string[];
}

/**
 * A mark names something that can be invalidated, and holds a random token. An entry is valid while
 * all its marks hold the tokens they had before it was loaded. Invalidating deletes the mark, so a
 * mark that is lost or evicted can only ever cause a miss. Expiring appends `@` and the time.
 */
export interface Marks {
  read(marks: readonly string[]): Promise<Reading["tokens"]>;
  /** Creates those that are missing, makes all last at least `ttlMs`, and returns their tokens. */
  capture(marks: readonly string[], ttlMs: number): Promise<string[]>;
  /** Makes them last at least `ttlMs`, and tells whether they still hold these tokens. */
  renew(marks: readonly string[], tokens: readonly string[], ttlMs: number): Promise<Verdict>;
  replace(mark: string, token: string, ttlMs: number): Promise<void>;
  /** Also tells the other processes, if there are any. */
  change(change: MarkChange): Promise<void>;
}

export type LockMode = "if free" | "if mine" | "always";

/** Lets one process load a key while the others wait for its result. */
export interface LoadLocks {
  /** Resolves to who holds it now. */
  take(name: string, owner: string, ttlMs: number, how: LockMode): Promise<string | undefined>;
  holders(names: readonly string[]): Promise<Reading["tokens"]>;
  /** For a moment, `holders` then gives the outcome under the name `outcomeOf(name, owner)`. */
  release(name: string, owner: string, outcome?: Outcome): Promise<void>;
}

export function newToken(): string {
  return crypto.randomUUID().replaceAll("-", "").slice(17);
}

/** With the tokens in the lock's name, a call after an invalidation never waits for a load before it. */
export function lockOf(key: string, tokens: readonly string[]): string {
  return createHash("sha256").update(`${key} ${tokens}`).digest("base64url").slice(0, 24);
}

export function outcomeOf(lock: string, owner: string): string {
  return `${lock}.${owner}`;
}

export function fingerprint(value: Uint8Array | undefined): string {
  return createHash("sha1").update(value ?? "").digest("hex");
}
