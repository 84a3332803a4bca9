import { Alarm, type Clock } from "../../base/clock.ts";
import { codeOf, hasCode, LastgoodError, messageOf } from "../../base/errors.ts";
import { coalesce, ignore } from "../../base/wait.ts";
import type { Reporter } from "../../observe/reporter.ts";
import { nameOf } from "../dataset.ts";
import type { Feed } from "../feed.ts";
import { kindOf } from "../kind.ts";
import { merge } from "../record/record.ts";
import { sourceOf } from "../table/download.ts";
import {
  formatSnapshot,
  isNewer,
  isOfFleet,
  type Note,
  type Parsed,
  parseSnapshot,
  replaces,
  type Retired,
  type Snapshot,
} from "./format.ts";
import { SavedParts } from "./saved_parts.ts";
import type { TimedStore } from "./timed_store.ts";

export interface SnapshotContext {
  readonly store: TimedStore;
  /** What every key of the namespace starts with. */
  readonly root: string;
  readonly clock: Clock;
  readonly reporter: Reporter;
  feedOf(id: string): Feed;
}

type HandedIn = Note & Partial<Snapshot>;

const NOTE_DELAY_MS = 1000;
const RETRY_MS = 5000;
/** How often a saved snapshot is looked for. In a store that is no folder, that means reading all of it. */
const CHECK_MS = { folder: 60_000, other: 50 * 60_000 };

/**
 * One dataset's snapshot. A small note beside it names its version and age. A load that changed
 * nothing rewrites only the note, and a mirror that follows reads only the note.
 */
export class DatasetSnapshot {
  readonly #context: SnapshotContext;
  readonly #id: string;
  readonly #key: string;
  readonly #noteKey: string;
  readonly #parts: SavedParts;
  readonly #nextWrite: Alarm;
  readonly #nextCheck: Alarm;
  /** The newest that was handed in, or a later one from the store. It loses its bytes once they are saved. */
  #newest: HandedIn | undefined;
  /** The version whose bytes are in the store. */
  #stored: number | undefined;
  #isDirty = false;
  #isCheckDue = false;
  #isChecking = false;
  /** The last read. Before a first write there is always one. */
  #loading: Promise<unknown> | undefined;
  /** Of the last failed read, which is not reported again and again. */
  #readError: string | undefined;
  #closed = false;

  constructor(context: SnapshotContext, id: string) {
    this.#context = context;
    this.#id = id;
    this.#key = `${context.root}:snapshot:${id}`;
    this.#noteKey = `${context.root}:snapshot-note:${id}`;
    this.#parts = new SavedParts(context.store, context.root, id);
    this.#nextWrite = new Alarm(context.clock);
    this.#nextCheck = new Alarm(context.clock);
  }

  load(): Promise<Snapshot | undefined> {
    const loading = this.#read().then((snapshot) => {
      this.#readError = undefined;
      if (!snapshot) return undefined;
      const newest = this.#newest;
      if (!newest || !replaces(newest, snapshot)) {
        this.#newest = { ...snapshot, bytes: undefined };
        this.#stored = snapshot.entry.version;
      } else if (newest.entry.version === snapshot.entry.version) {
        this.#stored = snapshot.entry.version;
      }
      // The next save then writes it again, whatever its version. One that is waiting is kept.
      const forget = (): void => {
        this.#stored = undefined;
        if (!this.#newest?.bytes) this.#newest = undefined;
      };
      return { ...snapshot, source: this.#parts.source(forget) };
    }, (error) => {
      if (this.#readError !== messageOf(error)) this.#report("read", error);
      this.#readError = messageOf(error);
      return undefined;
    });
    this.#loading = loading.then(ignore);
    return loading;
  }

  async peek(): Promise<Note | undefined> {
    const note = await this.#get(this.#noteKey).catch(() => undefined);
    return note?.noted && note;
  }

  save(snapshot: HandedIn): void {
    this.lookAfter();
    if (!replaces(snapshot, this.#newest)) return;
    const newest = this.#newest && isOfFleet(snapshot, this.#newest) ? this.#newest : undefined;
    const same = newest?.entry.version === snapshot.entry.version;
    // Readers that still hold a pin need to see its end.
    const { pin } = merge({ pin: snapshot.pin }, { pin: newest?.pin });
    const { bytes, source } = snapshot.bytes || !same ? snapshot : newest!;
    this.#newest = { ...snapshot, pin, bytes, source };
    const waiting = this.#isDirty;
    this.#isDirty = true;
    if (!same || pin?.stamp !== newest?.pin?.stamp) this.flush();
    else if (!waiting) this.#nextWrite.set(NOTE_DELAY_MS, this.flush);
  }

  /** Never rejects. */
  readonly flush: () => Promise<void> = coalesce(async () => {
    try {
      if (this.#isCheckDue) await this.#check();
      if (this.#isDirty) await this.#write();
    } catch (error) {
      // A store that is only there to be read from has not failed.
      if (hasCode(error, "READ_ONLY")) return;
      this.#isDirty = true;
      if (!this.#closed) this.#nextWrite.set(RETRY_MS, this.flush);
      this.#report("save", error);
    }
  });

  close(): Promise<void> {
    this.#closed = true;
    this.#nextCheck.clear();
    return this.flush();
  }

  async remove(): Promise<void> {
    const stored = await this.#get(this.#key).catch(() => undefined);
    for (const key of [this.#key, this.#noteKey]) await this.#context.store.delete(key);
    await this.#parts.remove(stored);
  }

  async #write(): Promise<void> {
    // The store may hold something newer than we have, or this very version.
    await (this.#loading ?? this.load());
    this.#nextWrite.clear();
    this.#isDirty = false;
    let snapshot = this.#newest;
    if (!snapshot) return;
    // The store may have been emptied, or another process may have saved an older version over ours.
    if (snapshot.entry.version === this.#stored && snapshot.bytes) {
      const note = await this.#get(this.#noteKey).catch(() => undefined);
      if (note?.entry.version !== this.#stored && !isNewer(note, snapshot)) {
        this.#stored = undefined;
      }
    }
    if (snapshot.entry.version !== this.#stored) snapshot = await this.#writeValue(snapshot);
    if (!snapshot) return;
    this.#stored = snapshot.entry.version;
    if (this.#newest?.entry.version === this.#stored) {
      this.#newest = { ...this.#newest, bytes: undefined, source: undefined };
    }
    // Last, so that a reader that finds the note also finds the value.
    await this.#context.store.set(this.#noteKey, formatSnapshot(snapshot));
  }

  /** Resolves to what it wrote, or to nothing if a later version takes its place. */
  async #writeValue(snapshot: HandedIn): Promise<Note | undefined> {
    const { store, clock, feedOf } = this.#context;
    const kind = kindOf(snapshot.entry);
    // Read anew, since other processes may save here too, and delete what we think is there.
    const reading = kind.hasSegments ? this.#getUnlessDamaged() : undefined;
    const inventory = reading && await this.#parts.inventory(reading);
    // Those reads take time, and the older the version, the sooner Redis lets go of its segments.
    if (inventory) snapshot = this.#newest ?? snapshot;
    const { version } = snapshot.entry;
    const stored = await reading;
    if (stored && stored.entry.version !== version && !replaces(snapshot, stored)) return undefined;

    const feed = feedOf(this.#id);
    const bytes = snapshot.bytes ?? await feed.value(version);
    if (!bytes) return undefined;
    const commit = (retired?: Retired[]): Promise<void> =>
      store.set(this.#key, formatSnapshot(snapshot, bytes, retired));
    if (!inventory) return await commit().then(() => snapshot);
    try {
      const source = snapshot.source ?? sourceOf(feed.part);
      await this.#parts.save(
        kind.segmentsIn(bytes).segments,
        source,
        inventory,
        clock.now(),
        commit,
      );
      return snapshot;
    } catch (error) {
      if (!hasCode(error, "NOT_FOUND") || this.#newest?.entry.version === version) throw error;
    }
  }

  /** From now on, looks for the snapshot now and then. A process that only follows it does not. */
  lookAfter(): void {
    if (this.#isChecking || this.#closed) return;
    this.#isChecking = true;
    this.#nextCheck.set(CHECK_MS[this.#context.store.isCheapToCheck ? "folder" : "other"], () => {
      this.#isChecking = false;
      this.#isCheckDue = true;
      this.lookAfter();
      this.flush();
    });
  }

  /** Has the snapshot written again if a cleaner has deleted any of it. */
  async #check(): Promise<void> {
    const { store, clock } = this.#context;
    this.#isCheckDue = false;
    if (!this.#newest) return;
    let isWhole: boolean;
    if (kindOf(this.#newest.entry).hasSegments) {
      const reading = this.#getUnlessDamaged();
      await this.#parts.tidy(await this.#parts.inventory(reading), clock.now());
      isWhole = await reading.then((stored) => !!stored && this.#parts.isWhole(stored));
    } else isWhole = await store.has(this.#key);
    if (!isWhole) this.#stored = undefined;
    this.#isDirty ||= !isWhole || !await store.has(this.#noteKey);
  }

  #get(key: string): Promise<Parsed | undefined> {
    return this.#context.store.get(key).then((found) => found && parseSnapshot(found.value));
  }

  #getUnlessDamaged(): Promise<Parsed | undefined> {
    return this.#get(this.#key).catch((error) =>
      hasCode(error, "DAMAGED") ? undefined : Promise.reject(error)
    );
  }

  async #read(): Promise<Parsed | undefined> {
    const [snapshot, note] = await Promise.all([
      this.#get(this.#key),
      this.#get(this.#noteKey).catch(() => undefined),
    ]);
    const renews = snapshot && note?.entry.version === snapshot.entry.version &&
      (isNewer(note, snapshot) || !isOfFleet(note, snapshot));
    return renews ? { ...note, bytes: snapshot.bytes } : snapshot;
  }

  #report(verb: string, cause: unknown): void {
    const message = `Cannot ${verb} the snapshot: ${messageOf(cause)}`;
    const error = new LastgoodError(codeOf(cause) ?? "UNAVAILABLE", message, { cause });
    this.#context.reporter.emit({ type: "snapshot:error", ...nameOf(this.#id), error });
  }
}
