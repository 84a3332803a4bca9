import type { Reading, Steps } from "../../backend/cache_backend.ts";
import type { Target } from "../call.ts";
import type { LocalSide } from "./local_side.ts";
import type { Key } from "../key.ts";
import type { Entry } from "../memory/entry.ts";
import type { EntryCodec, NamedSlot } from "./entry_codec.ts";
import type { Outbox } from "./outbox.ts";

/** The read of one key. Its results are set when `done` resolves. */
export interface Read {
  readonly target: Target;
  readonly slot: NamedSlot;
  readonly batch: Batch;
  /** Resolves to the monotonic time of the reply. The whole batch shares it. */
  readonly done: Promise<number>;
  /** A peek counts as neither a hit nor a miss. */
  counts: boolean;
  entry: Entry | undefined;
  reading: Reading | undefined;
  /** The entry was invalidated or expired while it was being read. */
  changed: boolean;
}

interface Batch {
  reads: Read[];
  /** The number of the last change before it began. */
  readonly since: number;
  done: Promise<number>;
  state: "open" | "sent" | "ended";
}

/** Smaller batches overlap: we decode one while Redis serves the next. */
const MAX_READS = 64;

/** Sends the reads of one moment together, each key once. The batch is the unit of work, for speed. */
export class Reads {
  readonly #cache: LocalSide;
  readonly #steps: Steps;
  readonly #outbox: Outbox;
  readonly #codec: EntryCodec;
  /** The latest read of each key. Some have ended. */
  #recent = new Map<Key, Read>();
  #runningReads = 0;
  #latest: Batch | undefined;

  constructor(cache: LocalSide, steps: Steps, outbox: Outbox, codec: EntryCodec) {
    this.#cache = cache;
    this.#steps = steps;
    this.#outbox = outbox;
    this.#codec = codec;
  }

  /** Only a "call" shares a read that has been sent. The others see every write that came before them. */
  get(target: Target, purpose: "call" | "get" | "peek"): Read {
    const known = this.#recent.get(target.key);
    const state = known?.batch.state;
    if (
      known && (state === "open" || (state === "sent" && purpose === "call")) &&
      known.batch.since === this.#cache.changes.latest &&
      String(known.target.tagMarks) === String(target.tagMarks)
    ) return known;

    const slot = this.#codec.slotOf(target.key, target.tagMarks);
    // Until our own invalidation of the key has got there, the shared tier has a void entry.
    const batch = this.#outbox.covers(slot.marks)
      ? this.#begin(this.#outbox.delivered(slot.marks))
      : this.#latest?.state === "open" &&
          this.#latest.reads.length < Math.min(MAX_READS, this.#steps.batchSize)
      ? this.#latest
      : this.#latest = this.#begin(Promise.resolve());
    const read: Read = {
      target,
      slot,
      batch,
      done: batch.done,
      counts: purpose !== "peek",
      entry: undefined,
      reading: undefined,
      changed: false,
    };
    batch.reads.push(read);
    this.#runningReads++;
    this.#recent.set(target.key, read);
    return read;
  }

  #begin(ready: Promise<void>): Batch {
    const batch = {
      reads: [],
      since: this.#cache.changes.begin(),
      state: "open",
    } as unknown as Batch;
    batch.done = this.#run(batch, ready);
    return batch;
  }

  async #run(batch: Batch, ready: Promise<void>): Promise<number> {
    const cache = this.#cache;
    const { reads, since } = batch;
    try {
      await ready;
      batch.state = "sent";
      const reply = this.#steps.read(reads.map(({ slot }) => slot));
      // The clock is read after the send, so that it does not delay the command.
      const sentAt = cache.clock.monotonic();
      const readings = await reply;
      const times = this.#codec.times();
      cache.meter.store.add(times.now - sentAt);
      let slow: Promise<unknown>[] | undefined;
      for (let i = 0; i < reads.length; i++) {
        const read = reads[i];
        const entry = this.#codec.decode(read.target, read.slot, read.reading = readings[i], times);
        if (entry instanceof Promise) (slow ??= []).push(entry.then((entry) => read.entry = entry));
        else read.entry = entry;
      }
      if (slow) await Promise.all(slow);
      const now = slow ? cache.clock.monotonic() : times.now;
      for (const read of reads) {
        if (!read.entry) continue;
        read.changed = !!cache.changes.since(since, read.target.key, read.entry.tagMarks);
        read.entry = cache.copyToMemory(read.entry, since, now);
      }
      return now;
    } finally {
      cache.changes.end();
      for (const { counts, entry } of reads) {
        if (counts) entry ? cache.meter.sharedHits++ : cache.meter.sharedMisses++;
      }
      this.#end(batch);
    }
  }

  #end(batch: Batch): void {
    batch.state = "ended";
    this.#runningReads -= batch.reads.length;
    // A call that goes on to load still holds its read, and must not hold the others with it.
    batch.reads = [];
    // The Map is replaced once most of it has ended. Deleting each read made hits a sixth slower.
    if (this.#recent.size <= 4 * this.#runningReads) return;
    const recent = this.#recent;
    this.#recent = new Map();
    if (this.#runningReads === 0) return;
    for (const read of recent.values()) {
      if (read.batch.state !== "ended") this.#recent.set(read.target.key, read);
    }
  }
}
