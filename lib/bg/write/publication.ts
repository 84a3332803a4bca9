import { randomUUID } from "node:crypto";
import { digest } from "../../base/digest.ts";
import { hasCode, loadTimedOut } from "../../base/errors.ts";
import { abortable } from "../../base/wait.ts";
import type { DatasetContext } from "../context.ts";
import {
  type DatasetRecord,
  entriesOf,
  type Entry,
  nextStamp,
  type StoredValue,
  type TableSummary,
  withoutCheckpoint,
} from "../record/record.ts";
import type { RefreshResult } from "../record/request.ts";
import { type Change, fenced } from "../record/updater.ts";
import type { LoadLease } from "./lease.ts";
import type { RepairMemory } from "./repair_memory.ts";
import type { EncodedValue } from "./content/content.ts";

/** What is stored in the same atomic step as a value. */
export interface Commit {
  /** How many earlier versions to keep. */
  readonly history: number;
  readonly notes: Pick<Entry, "checkpoint" | "inputs">;
  /** Throws if the value must not replace what this record holds. */
  precondition?(record: DatasetRecord): void;
  /** Adds the caller's own parts to the new record. It may be called several times. */
  finish(record: DatasetRecord, result: RefreshResult): DatasetRecord;
}

/** A value up to this size travels in its announcement, which saves readers a round trip. */
const MAX_INLINE_BYTES = 16 * 1024;

/** The one way that a value is published, under a lease that the caller holds: claim, produce, commit. */
export class Publication {
  readonly #context: DatasetContext;
  readonly #memory: RepairMemory;
  readonly #lease: LoadLease;
  /** Redlock gives no token to fence with, so the claim stores one beside the data. */
  readonly #token = randomUUID();
  readonly #controller = new AbortController();
  #stamp = Infinity;
  /** The value that the new one was made from. */
  #base: StoredValue | undefined;
  #unchanged: boolean | undefined;

  constructor(context: DatasetContext, memory: RepairMemory, lease: LoadLease) {
    this.#context = context;
    this.#memory = memory;
    this.#lease = lease;
    lease.signal.addEventListener("abort", () => this.abort(lease.signal.reason));
  }

  /** Set by the claim. */
  get stamp(): number {
    return this.#stamp;
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  abort(reason: Error): void {
    this.#context.inContext(() => this.#controller.abort(reason));
  }

  /** Ends the work once both the lease and the claim are lost, since it can no longer publish. */
  abortIfSuperseded(record: DatasetRecord): void {
    if (this.#isSuperseded(record)) this.abort(fenced());
  }

  /** Stores our token together with the record that `decide` returns, if it returns one. */
  async claim(
    decide: (record: DatasetRecord, stamp: number, now: number) => DatasetRecord | undefined,
  ): Promise<void> {
    await this.#memory.update((record) => {
      const now = this.#context.backend.now();
      const stamp = nextStamp(record, now);
      const claimed = decide(record, stamp, now);
      if (!claimed) return undefined;
      this.#lease.check();
      this.#stamp = stamp;
      return { record: claimed, claim: this.#token };
    });
  }

  /** Runs the user's code, for at most `timeoutMs`. */
  async produce<T>(
    timeoutMs: number,
    task: (base: StoredValue | undefined) => Promise<T>,
  ): Promise<T> {
    const { clock } = this.#context;
    await this.#memory.downloadMissing();
    this.#base = this.#memory.held;
    const timeOut = (): void => this.abort(loadTimedOut(timeoutMs));
    const deadline = clock.monotonic() + timeoutMs;
    const cancel = clock.after(timeoutMs, timeOut);
    try {
      const produced = await abortable(this.signal, task(this.#base));
      // A loader that blocks the event loop gives the timer no chance.
      if (clock.monotonic() > deadline) timeOut();
      this.signal.throwIfAborted();
      return produced;
    } finally {
      cancel();
    }
  }

  /** May be called again after `UNAVAILABLE`, and then stores nothing a second time. */
  async commit({ hash, plain, table }: EncodedValue, commit: Commit): Promise<RefreshResult> {
    const base = this.#base;
    this.#unchanged ??= base?.entry.hash === hash &&
      base.entry.version === this.#memory.known.latest?.version;
    if (!base || !this.#unchanged) {
      const content = table ??
        (plain ? { bytes: await this.#context.serializer.pack(plain) } : base!);
      return await this.#replace(
        hash,
        content,
        table?.summary ?? (plain ? undefined : base!.entry.table),
        commit,
      );
    }
    // Unchanged, so no bytes travel, unless it turns out that Redis's copy is damaged.
    return await this.#confirm(base.entry, { intact: base.entry }, commit).catch((error) => {
      if (!hasCode(error, "DAMAGED")) throw error;
      return this.#confirm(
        base.entry,
        { put: new Map([[base.entry.version, base.bytes]]) },
        commit,
      );
    });
  }

  /** Changes the record, but not the value, unless another writer has claimed since. */
  async amend(decide: (record: DatasetRecord) => DatasetRecord): Promise<void> {
    await this.#memory.update((record) => ({ record: decide(record), owner: this.#token }));
  }

  #confirm(
    { seeded: _, ...entry }: Entry,
    bytes: Pick<Change, "intact" | "put">,
    commit: Commit,
  ): Promise<RefreshResult> {
    return this.#store({ version: entry.version, changed: false }, commit, (record, now) => ({
      record: {
        ...record,
        latest: { ...entry, ...commit.notes, stamp: this.#stamp, confirmedAt: now },
      },
      ...bytes,
    }));
  }

  async #replace(
    hash: string,
    { bytes, segments }: Omit<StoredValue, "entry">,
    table: TableSummary | undefined,
    commit: Commit,
  ): Promise<RefreshResult> {
    const version = this.#stamp;
    const sha1 = (await digest("sha1", bytes)).toString("hex");
    const entry = {
      version,
      stamp: version,
      hash,
      sha1,
      bytes: bytes.length,
      table,
      ...commit.notes,
    };
    const store = (): Promise<RefreshResult> =>
      this.#store({ version, changed: true }, commit, (record, now) => ({
        record: {
          ...record,
          latest: { ...entry, publishedAt: now, confirmedAt: now },
          earlier: entriesOf({ ...record, pin: undefined }).slice(0, commit.history).map(
            withoutCheckpoint,
          ),
        },
        put: new Map([[version, bytes]]),
        segments: segments && [...segments].map(([id, { length }]) => ({ id, parts: length })),
        carry: bytes.length <= MAX_INLINE_BYTES ? version : undefined,
      }));
    if (!segments) return await store();
    // The parts go up first, where no reader looks for them. The fenced commit makes them visible.
    return await this.#memory.parts!.publish(segments, this.#base?.segments, this.signal, store);
  }

  async #store(
    result: RefreshResult,
    { finish, precondition }: Commit,
    decide: (record: DatasetRecord, now: number) => Change,
  ): Promise<RefreshResult> {
    await this.#memory.update((record) => {
      // An earlier try whose reply was lost may have landed.
      if (entriesOf(record).some(({ stamp, version }) => [stamp, version].includes(this.#stamp))) {
        return undefined;
      }
      this.#lease.check();
      precondition?.(record);
      // 1. We claim, and Redis saves a dump that holds our token.
      // 2. Another writer takes over and publishes.
      // 3. The dump is restored, so the token matches again. Only the stamps show that we are late.
      if ((record.latest?.stamp ?? 0) > this.#stamp || this.#isSuperseded(record)) throw fenced();
      const change = decide(record, this.#context.backend.now());
      return { ...change, record: finish(change.record, result), owner: this.#token };
    });
    return result;
  }

  #isSuperseded({ run, claim }: DatasetRecord): boolean {
    return this.#lease.lapsed && Math.max(run?.stamp ?? 0, claim?.stamp ?? 0) > this.#stamp;
  }
}
