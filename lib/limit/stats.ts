/** What the limiters with one name have answered in this process. */
export interface LimitStats {
  /** The option `name` that those limiters share. */
  name: string;
  /** Calls that were let through, whatever their cost. */
  allowed: number;
  /** Calls that were turned away, whatever their cost. */
  refused: number;
}

/** A program may make a limiter for each tenant. Past this many, the name that came first goes. */
const MAX_NAMES = 10_000;

export class LimitCounts {
  readonly #byName = new Map<string, LimitStats>();

  of(name: string): LimitStats {
    let counts = this.#byName.get(name);
    if (!counts) {
      if (this.#byName.size >= MAX_NAMES) this.#byName.delete(this.#byName.keys().next().value!);
      this.#byName.set(name, counts = { name, allowed: 0, refused: 0 });
    }
    return counts;
  }

  stats(): LimitStats[] {
    return [...this.#byName.values()].map((counts) => ({ ...counts }));
  }
}
