import { sameBytes } from "../../base/buffer.ts";
import { Multimap } from "../../base/multimap.ts";
import type {
  Checksum,
  Commit,
  CommitResult,
  DatasetStore,
  ReaderReport,
  SeenNote,
  Watcher,
} from "../dataset_store.ts";
import { EmbeddedParts } from "./parts.ts";

interface Stored {
  record: Uint8Array;
  owner?: string;
  values: Map<number, Uint8Array>;
}

/** Holds bytes, as Redis does, so that a value takes the same way on both backends. */
export class EmbeddedDatasets implements DatasetStore {
  readonly parts = new EmbeddedParts();
  readonly #datasets = new Map<string, Stored>();
  readonly #writers = new Multimap<string, string>();
  /** There is only the one service to read. */
  readonly #reports = new Map<string, ReaderReport & { seenAt: number }>();
  readonly #now: () => number;
  readonly #watchers = new Multimap<string, Watcher>();

  constructor(now: () => number) {
    this.#now = now;
  }

  list(prefix: string): Promise<string[]> {
    return Promise.resolve([...this.#datasets.keys()].filter((id) => id.startsWith(prefix)).sort());
  }

  register(): Promise<void> {
    return Promise.resolve();
  }

  read(id: string): Promise<Uint8Array | undefined> {
    return Promise.resolve(this.#datasets.get(id)?.record);
  }

  fetch(id: string, version: number): Promise<Uint8Array | undefined> {
    return Promise.resolve(this.#datasets.get(id)?.values.get(version));
  }

  readAll(id: string): ReturnType<DatasetStore["readAll"]> {
    const { record, values = new Map() } = this.#datasets.get(id) ?? {};
    return Promise.resolve({ record, values });
  }

  commit(id: string, commit: Commit): Promise<CommitResult> {
    return Promise.resolve(this.#apply(id, commit));
  }

  #apply(id: string, commit: Commit): CommitResult {
    const { record, intact } = commit;
    const stored = this.#datasets.get(id);
    if (commit.owner && commit.owner !== stored?.owner) return { outcome: "fenced" };
    if (!sameBytes(commit.expected, stored?.record)) {
      return { outcome: "conflict", record: stored?.record };
    }
    if (intact && !stored?.values.has(intact.version)) return { outcome: "damaged" };
    if (commit.segments?.some((each) => this.parts.countNow(id, each.id) !== each.parts)) {
      return { outcome: "damaged" };
    }

    const values = [...stored?.values ?? [], ...commit.put]
      .filter(([version]) => commit.keep.includes(version));
    this.#datasets.set(id, {
      record,
      owner: commit.claim ?? stored?.owner,
      values: new Map(values),
    });
    if (commit.announce) {
      for (const watcher of this.#watchers.get(id)) {
        watcher.announced(record);
      }
    }
    return { outcome: "done" };
  }

  verify(id: string, values: readonly Checksum[]): Promise<number[]> {
    const stored = this.#datasets.get(id)?.values;
    return Promise.resolve(values.map(({ version }) => version).filter((v) => !stored?.has(v)));
  }

  checkIn(id: string, writer: string): Promise<string[]> {
    this.#writers.add(id, writer);
    return this.writers(id);
  }

  checkOut(id: string, writer: string): Promise<void> {
    this.#writers.delete(id, writer);
    return Promise.resolve();
  }

  writers(id: string): Promise<string[]> {
    return Promise.resolve([...this.#writers.get(id)]);
  }

  reportReader(id: string, { now }: { now?: ReaderReport }): Promise<boolean> {
    if (now) this.#reports.set(id, { ...now, seenAt: this.#now() });
    else this.#reports.delete(id);
    return Promise.resolve(true);
  }

  wanted(): Promise<string[]> {
    return Promise.resolve(
      [...this.#reports].filter(([, { version }]) => version === 0).map(([id]) => id),
    );
  }

  countReaders(id: string): Promise<number> {
    return Promise.resolve(this.#open(id).length);
  }

  readers(id: string): Promise<ReaderReport[]> {
    return Promise.resolve(this.#open(id));
  }

  readerNotes(id: string, since = 0): Promise<SeenNote[]> {
    const { note, seenAt = 0 } = this.#reports.get(id) ?? {};
    return Promise.resolve(note && seenAt >= since ? [{ ...note, seenAt }] : []);
  }

  #open(id: string): ReaderReport[] {
    const report = this.#reports.get(id);
    return report && !report.note?.hasLeft ? [report] : [];
  }

  /** Nothing is ever wiped here. */
  async readMarked(id: string): ReturnType<DatasetStore["readMarked"]> {
    return { record: await this.read(id), isMarked: true };
  }

  unmarkPublisher(): Promise<void> {
    return Promise.resolve();
  }

  remove(id: string): Promise<boolean> {
    const unused = this.#writers.get(id).size === 0;
    if (unused) this.#datasets.delete(id);
    return Promise.resolve(unused);
  }

  watch(id: string, watcher: Watcher): () => void {
    this.#watchers.add(id, watcher);
    return () => void this.#watchers.delete(id, watcher);
  }
}
