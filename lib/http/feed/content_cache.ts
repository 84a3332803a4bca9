import type { Clock } from "../../base/clock.ts";

/** What Redis could not give is not asked for again for this long, however many clients want it. */
const FAILURE_MS = 250;
/** What an entry takes besides its bytes. */
const ENTRY_BYTES = 300;

/** Values and parts by name, up to a size in all. The least recently used go first. */
export class ContentCache {
  readonly #maxBytes: number;
  readonly #clock: Clock;
  readonly #held = new Map<string, Uint8Array>();
  readonly #loading = new Map<string, Promise<Uint8Array | undefined>>();
  #bytes = 0;

  constructor(maxBytes: number, clock: Clock) {
    this.#maxBytes = maxBytes;
    this.#clock = clock;
  }

  /** Calls that overlap share one `load`. */
  get(name: string, load: () => Promise<Uint8Array | undefined>): Promise<Uint8Array | undefined> {
    const held = this.peek(name);
    if (held) return Promise.resolve(held);
    if (!this.#loading.has(name)) {
      const forget = (): void => void this.#loading.delete(name);
      const failed = (): void => void this.#clock.after(FAILURE_MS, forget);
      const loading = load();
      loading.then((bytes) => bytes ? (this.set(name, bytes), forget()) : failed(), failed);
      this.#loading.set(name, loading);
    }
    return this.#loading.get(name)!;
  }

  peek(name: string): Uint8Array | undefined {
    const bytes = this.#held.get(name);
    if (bytes && this.#held.delete(name)) this.#held.set(name, bytes);
    return bytes;
  }

  set(name: string, bytes: Uint8Array): void {
    if (this.#held.has(name) || bytes.length + ENTRY_BYTES > this.#maxBytes) return;
    // Copied if it is a view, or it would keep a whole message alive.
    this.#held.set(name, bytes.length < bytes.buffer.byteLength ? new Uint8Array(bytes) : bytes);
    this.#bytes += bytes.length + ENTRY_BYTES;
    for (const oldest of this.#held.keys()) {
      if (this.#bytes <= this.#maxBytes) break;
      this.delete(oldest);
    }
  }

  delete(name: string): void {
    const bytes = this.#held.get(name);
    if (bytes && this.#held.delete(name)) this.#bytes -= bytes.length + ENTRY_BYTES;
  }
}
