import type { Store } from "../stores/store.ts";

/** What caches share. Calls are on a request's path: they answer soon, or reject. */
export interface CacheBackend {
  /** The shared tier of a cache that names none. */
  readonly entries: Entries | undefined;
  /** The marks of every cache, if the backend keeps them. If not, they live in each cache's store. */
  readonly marks: Marks | undefined;
  readonly locks: LoadLocks;
  /** Tells the other processes. */
  announce(change: MarkChange): Promise<void>;
  /** Hears the other processes. Where news was lost, it hears a change of everything. */
  listen(listener: (change: MarkChange) => void): void;
}

/** A store that reads an entry together with the tokens of its marks. */
export interface Entries extends Pick<Store, "set" | "delete" | "clear"> {
  /** `deep` skips any copy that is kept in front of the shared one. */
  read(key: string, marks: readonly string[], deep: boolean): Promise<Reading>;
}

export interface Reading {
  readonly value: Uint8Array | undefined;
  readonly tokens: (string | undefined)[];
}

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
  read(marks: readonly string[]): Promise<(string | undefined)[]>;
  /** Creates those that are missing, makes all last at least `ttlMs`, and returns their tokens. */
  capture(marks: readonly string[], ttlMs: number): Promise<string[]>;
  /** Makes them last at least `ttlMs`, and tells whether they still hold these tokens. */
  renew(marks: readonly string[], tokens: readonly string[], ttlMs: number): Promise<Verdict>;
  replace(mark: string, token: string, ttlMs: number): Promise<void>;
  change(change: MarkChange): Promise<void>;
}

export type Verdict = "held" | "changed" | "unknown";

/** Lets one process load a key while the others wait for its result. */
export interface LoadLocks {
  /** Resolves to whether `owner` now has it. */
  take(
    name: string,
    owner: string,
    ttlMs: number,
    how: "if free" | "if mine" | "always",
  ): Promise<boolean>;
  isHeld(name: string): Promise<boolean>;
  release(name: string, owner: string): Promise<void>;
}

export function newToken(): string {
  return crypto.randomUUID().replaceAll("-", "").slice(17);
}
