/** Durations in milliseconds. The percentiles are of the last 512, and 0 before the first. */
export interface Latency {
  /** How many were measured in all, not just the last 512. */
  count: number;
  /** The sum of all of them. Divide it by `count` for the mean. */
  totalMs: number;
  /** The median. */
  p50: number;
  /** 95 in 100 took no longer than this. */
  p95: number;
  /** 99 in 100 took no longer than this. */
  p99: number;
}

const KEPT = 512;

export class LatencyRecorder {
  readonly #samples: number[] = [];
  #count = 0;
  #totalMs = 0;

  add(ms: number): void {
    this.#samples[this.#count++ % KEPT] = ms;
    this.#totalMs += ms;
  }

  read(): Latency {
    const sorted = Float64Array.from(this.#samples).sort();
    const at = (share: number): number => sorted[Math.ceil(sorted.length * share) - 1] ?? 0;
    return {
      count: this.#count,
      totalMs: this.#totalMs,
      p50: at(0.5),
      p95: at(0.95),
      p99: at(0.99),
    };
  }
}
