import type { Entry } from "./entry.ts";

/** An entry as a policy sees it. It is the same object in every call. */
export interface EvictionCandidate {
  /** The cached value, for a policy that weighs entries by their content. */
  readonly value: unknown;
  /** What it counts towards `memory.maxBytes`. */
  readonly bytes: number;
}

/** Decides which entry leaves a full memory. Give each cache an instance of its own. */
export interface EvictionPolicy {
  /** The entry has come into memory. */
  add(entry: EvictionCandidate): void;
  /** A call was answered with the entry. */
  hit(entry: EvictionCandidate): void;
  /** The entry has left, for whatever reason. */
  remove(entry: EvictionCandidate): void;
  /** One of the entries that were added and not removed. */
  victim(): EvictionCandidate | undefined;
}

/** Least recently used, as a list that runs through the entries themselves. */
export class Lru implements EvictionPolicy {
  #oldest: Entry | undefined;
  #newest: Entry | undefined;

  add(entry: Entry): void {
    entry.older = this.#newest;
    if (this.#newest) this.#newest.newer = entry;
    else this.#oldest = entry;
    this.#newest = entry;
  }

  hit(entry: Entry): void {
    if (entry === this.#newest) return;
    this.remove(entry);
    this.add(entry);
  }

  remove(entry: Entry): void {
    const { older, newer } = entry;
    if (older) older.newer = newer;
    else this.#oldest = newer;
    if (newer) newer.older = older;
    else this.#newest = older;
    entry.older = entry.newer = undefined;
  }

  victim(): Entry | undefined {
    return this.#oldest;
  }
}

/** Least frequently used. Among equals, the one that got there first. */
export class Lfu implements EvictionPolicy {
  /** Counts stop here, which bounds the search for the lowest. */
  static readonly #MAX_COUNT = 255;
  readonly #counts = new Map<Entry, number>();
  readonly #byCount: Lru[] = [];

  add(entry: Entry, count = 0): void {
    this.#counts.set(entry, count);
    (this.#byCount[count] ??= new Lru()).add(entry);
  }

  hit(entry: Entry): void {
    const count = this.#counts.get(entry)!;
    this.#byCount[count].remove(entry);
    this.add(entry, Math.min(count + 1, Lfu.#MAX_COUNT));
  }

  remove(entry: Entry): void {
    this.#byCount[this.#counts.get(entry)!].remove(entry);
    this.#counts.delete(entry);
  }

  victim(): Entry | undefined {
    return this.#byCount.find((list) => list.victim())?.victim();
  }
}
