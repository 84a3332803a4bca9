/** Durations in milliseconds. The percentiles are of the last 512, and 0 before the first. */
export interface Latency {
  count: number;
  totalMs: number;
  p50: number;
  p95: number;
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
