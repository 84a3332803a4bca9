import { Alarm, type Clock } from "../../base/clock.ts";
import { codeOf, hasCode, LastgoodError, messageOf } from "../../base/errors.ts";
import { rootOf } from "../../base/name.ts";
import type { Reporter } from "../../observe/reporter.ts";
import type { Store } from "../../stores/store.ts";
import { coalesce } from "../../base/wait.ts";
import { nameOf } from "../dataset.ts";
import { kindOf } from "../kind.ts";
import { merge } from "../record/record.ts";
import {
  formatSnapshot,
  isNewer,
  type Note,
  type Parsed,
  parseSnapshot,
  type Retired,
  type Snapshot,
} from "./format.ts";
import { SavedParts } from "./saved_parts.ts";
import { timedStore } from "./timed_store.ts";

/** What this process knows of one dataset's snapshot. */
interface Slot {
  /** The newest that was loaded or handed in. It loses its bytes once they are in the store. */
  newest?: Note & Partial<Snapshot>;
  /** The version whose bytes are in the store. */
  stored?: number;
  dirty: boolean;
  /** The last read. Before a first write there is always one. */
  loading?: Promise<unknown>;
  /** Of the last failed read, which is not reported again and again. */
  readError?: string;
  readonly parts: SavedParts;
  readonly alarm: Alarm;
  readonly flush: () => Promise<void>;
}

const NOTE_DELAY_MS = 1000;
const RETRY_MS = 5000;

/**
 * Keeps last good values in a Store. A small note beside each snapshot names its version and age. A
 * load that changed nothing rewrites only the note, and a mirror that follows reads only the note.
 */
export class Snapshots {
  readonly #store: Store;
  readonly #prefix: string;
  readonly #clock: Clock;
  readonly #reporter: Reporter;
  readonly #slots = new Map<string, Slot>();
  #closed = false;

  constructor(store: Store, namespace: string, clock: Clock, reporter: Reporter) {
    this.#store = timedStore(store, clock);
    this.#prefix = rootOf(namespace);
    this.#clock = clock;
    this.#reporter = reporter;
  }

  /** Never rejects: a snapshot that cannot be read is reported, and counts as missing. */
  load(id: string): Promise<Snapshot | undefined> {
    const slot = this.#slot(id);
    const loading = this.#read(id).then((snapshot) => {
      slot.readError = undefined;
      if (!snapshot) return undefined;
      const { newest } = slot;
      if (!isNewer(newest, snapshot)) {
        slot.newest = { ...snapshot, bytes: undefined };
        slot.stored = snapshot.entry.version;
      } else if (newest!.entry.version === snapshot.entry.version) {
        slot.stored = snapshot.entry.version;
      }
      // The next save then writes it again, whatever its version. One that is waiting is kept.
      const forget = (): void => {
        slot.stored = undefined;
        if (!slot.newest?.bytes) slot.newest = undefined;
      };
      return { ...snapshot, source: slot.parts.source(forget) };
    }, (error) => {
      if (slot.readError !== messageOf(error)) this.#report(id, "read", error);
      slot.readError = messageOf(error);
      return undefined;
    });
    slot.loading = loading.then(() => {});
    return loading;
  }

  /** Says what `load` would give, without its bytes. Resolves to nothing if only `load` can tell. */
  async peek(id: string): Promise<Note | undefined> {
    const note = await this.#get(this.#keys(id)[1]).catch(() => undefined);
    return note?.noted && note;
  }

  /** Saves in the background. `bytes` may be left out if this version was handed in before. */
  save(id: string, snapshot: NonNullable<Slot["newest"]>): void {
    const slot = this.#slot(id);
    const { newest } = slot;
    if (!isNewer(snapshot, newest)) return;
    const same = newest?.entry.version === snapshot.entry.version;
    // Readers that still hold a pin need to see its end.
    const { pin } = merge({ pin: snapshot.pin }, { pin: newest?.pin });
    const { bytes, source } = snapshot.bytes || !same ? snapshot : newest!;
    slot.newest = { ...snapshot, pin, bytes, source };
    const waiting = slot.dirty;
    slot.dirty = true;
    if (!same || pin?.stamp !== newest?.pin?.stamp) slot.flush();
    else if (!waiting) slot.alarm.set(NOTE_DELAY_MS, slot.flush);
  }

  /** Resolves once what has been handed in is saved, or has failed to be. */
  async flush(id: string): Promise<void> {
    await this.#slots.get(id)?.flush();
  }

  async remove(id: string): Promise<void> {
    const { flush, parts } = this.#slot(id);
    await flush();
    this.#slots.delete(id);
    const stored = await this.#get(this.#keys(id)[0]).catch(() => undefined);
    for (const key of this.#keys(id)) await this.#store.delete(key);
    await parts.remove(stored);
  }

  /** Saves what is still unsaved. */
  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all([...this.#slots.values()].map((slot) => slot.flush()));
  }

  #slot(id: string): Slot {
    const slot: Slot = this.#slots.get(id) ?? {
      dirty: false,
      parts: new SavedParts(this.#store, `${this.#prefix}:snapshot-part:${id}`),
      alarm: new Alarm(this.#clock),
      flush: coalesce(() =>
        this.#write(id, slot).catch((error) => {
          // A store that is only there to be read from has not failed.
          if (hasCode(error, "READ_ONLY")) return;
          slot.dirty = true;
          if (!this.#closed) slot.alarm.set(RETRY_MS, slot.flush);
          this.#report(id, "save", error);
        })
      ),
    };
    this.#slots.set(id, slot);
    return slot;
  }

  #keys(id: string): [snapshot: string, note: string] {
    return [`${this.#prefix}:snapshot:${id}`, `${this.#prefix}:snapshot-note:${id}`];
  }

  #get(key: string): Promise<Parsed | undefined> {
    return this.#store.get(key)
      .then((found) => found && parseSnapshot(found.value));
  }

  async #read(id: string): Promise<Parsed | undefined> {
    const [key, noteKey] = this.#keys(id);
    const [snapshot, note] = await Promise.all([
      this.#get(key),
      this.#get(noteKey).catch(() => undefined),
    ]);
    const renews = snapshot && note?.entry.version === snapshot.entry.version &&
      isNewer(note, snapshot);
    return renews ? { ...note, bytes: snapshot.bytes } : snapshot;
  }

  async #write(id: string, slot: Slot): Promise<void> {
    if (!slot.dirty) return;
    // The store may hold something newer than we have, or this very version.
    await (slot.loading ?? this.load(id));
    slot.alarm.clear();
    slot.dirty = false;
    const snapshot = slot.newest;
    if (!snapshot) return;
    const { entry: { version }, bytes, source } = snapshot;
    const [key, noteKey] = this.#keys(id);
    // The store may have been emptied, or another process may have saved an older version over ours.
    if (version === slot.stored && bytes) {
      const note = await this.#get(noteKey).catch(() => undefined);
      if (note?.entry.version !== version && !isNewer(note, snapshot)) slot.stored = undefined;
    }
    if (version !== slot.stored) {
      if (!bytes) return;
      const commit = (retired?: Retired[]): Promise<void> =>
        this.#store.set(key, formatSnapshot(snapshot, bytes, retired));
      const { segments } = kindOf(snapshot.entry).segmentsIn(bytes);
      if (segments.length === 0) await commit();
      else {
        // Read anew, since other processes may save here too, and delete what we think is there.
        const stored = await this.#get(key).catch((error) =>
          hasCode(error, "DAMAGED") ? undefined : Promise.reject(error)
        );
        if (stored?.entry.version !== version && isNewer(stored, snapshot)) return;
        await slot.parts.save(segments, source!, stored, this.#clock.now(), commit);
      }
      slot.stored = version;
    }
    if (slot.newest?.entry.version === version) {
      slot.newest = { ...slot.newest, bytes: undefined, source: undefined };
    }
    // Last, so that a reader that finds the note also finds the value.
    await this.#store.set(noteKey, formatSnapshot(snapshot));
  }

  #report(id: string, verb: string, cause: unknown): undefined {
    const code = codeOf(cause) ?? "UNAVAILABLE";
    const error = new LastgoodError(code, `Cannot ${verb} the snapshot: ${messageOf(cause)}`, {
      cause,
    });
    this.#reporter.emit({ type: "snapshot:error", ...nameOf(id), error });
  }
}
