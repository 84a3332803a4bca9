import type { ReaderReport } from "../backend/dataset_store.ts";
import { Alarm } from "../base/clock.ts";
import { newInstanceId } from "../base/instance.ts";
import { atMost, ignore, once } from "../base/wait.ts";
import type { Context } from "./context.ts";
import type { MirrorNote } from "./record/reader_note.ts";

const RENEW_MS = 10_000;
const TTL_MS = 3 * RENEW_MS;
/** Changes are gathered for this long, so that a fast dataset costs no write per version. */
const GATHER_MS = 500;
/** A read-only user is unlikely to become anything else soon. */
const REFUSED_MS = 600_000;
const GOODBYE_MS = 200;

/** Tells operators which versions this service's mirrors hold. Nothing depends on its success. */
export class ReaderReports {
  readonly #context: Context;
  readonly #mirrorsOf: (id: string) => MirrorNote[];
  readonly #self = once(newInstanceId);
  readonly #reported = new Map<string, ReaderReport>();
  readonly #changed = new Set<string>();
  readonly #soon: Alarm;
  readonly #renewal: Alarm;
  #quietUntil = 0;

  constructor(context: Context, mirrorsOf: (id: string) => MirrorNote[]) {
    this.#context = context;
    this.#mirrorsOf = mirrorsOf;
    this.#soon = new Alarm(context.clock);
    this.#renewal = new Alarm(context.clock);
  }

  changed(id: string): void {
    if (this.#changed.size === 0) this.#soon.set(GATHER_MS, () => this.#flush());
    this.#changed.add(id);
  }

  async close(timeoutMs: number): Promise<void> {
    const reported = this.#reported.size > 0;
    const leaving = this.#flush();
    this.#soon.clear();
    this.#renewal.clear();
    if (reported) await atMost(this.#context.clock, Math.min(GOODBYE_MS, timeoutMs), leaving);
  }

  async #flush(): Promise<void> {
    const idle = this.#reported.size === 0;
    const reporting = [...this.#changed].map((id) => this.#report(id).catch(ignore));
    this.#changed.clear();
    if (idle) this.#renewLater();
    await Promise.all(reporting);
  }

  #renewLater(): void {
    if (this.#reported.size === 0) return;
    this.#renewal.set(RENEW_MS, () => {
      for (const id of this.#reported.keys()) this.#report(id).catch(ignore);
      this.#renewLater();
    });
  }

  async #report(id: string): Promise<void> {
    const { backend, clock } = this.#context;
    // A service reports as one reader, and its worst mirror speaks for it.
    const [worst] = this.#mirrorsOf(id).sort((a, b) =>
      Number(!!b.refusal) - Number(!!a.refusal) || a.version - b.version
    );
    const before = this.#reported.get(id);
    const now = worst &&
      { reader: this.#self(), version: worst.version, note: { reader: this.#self(), ...worst } };
    if (now) this.#reported.set(id, now);
    else this.#reported.delete(id);
    if ((!now && !before) || clock.monotonic() < this.#quietUntil) return;
    if (await backend.datasets.reportReader(id, { before, now }, TTL_MS)) return;
    this.#quietUntil = clock.monotonic() + REFUSED_MS;
  }
}
