import { ignore } from "../../base/wait.ts";
import { worstFirst } from "../../bg/operate/conditions.ts";
import type { DatasetStatus } from "../../bg/record/status.ts";

/** However many are watching, Redis is asked for every dataset at most this often. */
const SHARED_MS = 1000;
/** A listing that takes longer is renewed in the background, and less often. */
const QUICK_MS = 300;
const MAX_PAUSE_MS = 15_000;

interface Listed {
  readonly all: readonly DatasetStatus[];
  /** When it began, by `performance.now()`. */
  readonly at: number;
  readonly tookMs: number;
}

/** The status of every dataset, worst first. With thousands of them, that takes seconds to read. */
export class Listing {
  readonly #read: () => Promise<DatasetStatus[]>;
  #last: Listed | undefined;
  #running: Promise<Listed> | undefined;
  #dueAt = 0;

  constructor(read: () => Promise<DatasetStatus[]>) {
    this.#read = read;
  }

  /** Something has changed, so a quick listing is worth doing again. */
  expire(): void {
    if (this.#last && this.#last.tookMs < QUICK_MS) this.#dueAt = 0;
  }

  get(): Promise<Listed> | Listed {
    if (performance.now() >= this.#dueAt) this.#running ??= this.#list();
    this.#running?.catch(ignore);
    const last = this.#last;
    return last && (last.tookMs >= QUICK_MS || !this.#running) ? last : this.#running!;
  }

  async #list(): Promise<Listed> {
    const at = performance.now();
    try {
      const all = worstFirst(await this.#read());
      const tookMs = performance.now() - at;
      // Few datasets that took long have met a stall, which is no reason to ask less often.
      const pauseMs = Math.min(MAX_PAUSE_MS, 5 * tookMs, 2 * all.length);
      this.#dueAt = at + Math.max(SHARED_MS, pauseMs);
      return this.#last = { all, at, tookMs };
    } finally {
      this.#running = undefined;
    }
  }
}
