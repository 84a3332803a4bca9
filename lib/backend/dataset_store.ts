/** Per dataset: one small record that changes by compare-and-set, and values by version. */
export interface DatasetStore {
  readonly parts: PartStore;
  /** The ids that start with `prefix`, in order. */
  list(prefix: string): Promise<string[]>;
  /** Adds an id to the list. `checkIn` does so too. */
  register(id: string): Promise<void>;
  read(id: string): Promise<Uint8Array | undefined>;
  fetch(id: string, version: number): Promise<Uint8Array | undefined>;
  /** The record and every stored value, as of one moment. */
  readAll(id: string): Promise<{ record?: Uint8Array; values: ReadonlyMap<number, Uint8Array> }>;
  /** All or nothing. */
  commit(id: string, commit: Commit): Promise<CommitResult>;
  /** The versions whose bytes are missing or damaged. */
  verify(id: string, values: readonly Checksum[]): Promise<number[]>;
  /** Counts `writer` as alive for `ttlMs`, and returns all the writers that are. */
  checkIn(id: string, writer: string, ttlMs: number): Promise<string[]>;
  /** A cheaper way to stay listed. Resolves to false if the writer is not, and has to check in. */
  stayCheckedIn?(id: string, writer: string, ttlMs: number): Promise<boolean>;
  checkOut(id: string, writer: string): Promise<void>;
  writers(id: string): Promise<string[]>;
  /**
   * Records which version a reader has. Resolves to false if this process may not
   * write.
   */
  reportReader(
    id: string,
    change: { before?: ReaderReport; now?: ReaderReport },
  ): Promise<boolean>;
  /** The ids for which a reader has lately reported that it has no value. */
  wanted(): Promise<string[]>;
  countReaders(id: string): Promise<number>;
  /** At most `limit` of them, each reader once. */
  readers(id: string, limit: number): Promise<ReaderReport[]>;
  /** Each reader's last note, if it was written at `since` or later. Lost readers are among them. */
  readerNotes(id: string, since?: number): Promise<SeenNote[]>;
  /** The record, and whether the mark that a commit left for `publisher` is there, as of one moment. */
  readMarked(id: string, publisher: string): Promise<{ record?: Uint8Array; isMarked: boolean }>;
  unmarkPublisher(id: string, publisher: string): Promise<void>;
  /** Resolves to false, and removes nothing, while a writer is alive. */
  remove(id: string): Promise<boolean>;
  /** Returns the function that ends the watch. */
  watch(id: string, watcher: Watcher): () => void;
}

/** The segments of tables, each a list of parts. No call takes longer for a larger table. */
export interface PartStore {
  put(id: string, segment: string, index: number, part: Uint8Array): Promise<void>;
  get(id: string, segment: string, index: number): Promise<Uint8Array | undefined>;
  /** The SHA-1 of a part as it is stored, in hex. */
  checksum(id: string, segment: string, index: number): Promise<string | undefined>;
  /** How many parts each of these segments has. */
  count(id: string, segments: readonly string[]): Promise<number[]>;
  list(id: string): Promise<string[]>;
  /**
   * Has these segments deleted once a slow reader has had time to download them, counted from the
   * first such call. Storing or committing one again keeps it. Resolves to the size of each that
   * is still there, and otherwise 0.
   */
  retire(id: string, segments: readonly string[]): Promise<number[]>;
  drop(id: string, segments: readonly string[]): Promise<void>;
}

export interface ReaderReport {
  readonly reader: string;
  /** 0 before the first value. */
  readonly version: number;
  /** Kept apart from the rest, whose format release 0.1.0 reads. */
  readonly note?: ReaderNote;
}

/** What tells a reader that is behind from one that is only on a slower schedule. */
export interface ReaderNote {
  readonly reader: string;
  readonly version: number;
  readonly push: boolean;
  /** When its schedule has it look next. Unset if it never does. */
  readonly dueAt?: number;
  readonly refusal?: { readonly version: number; readonly message: string };
  /** A version that it is still preparing. */
  readonly taking?: number;
  /** Set if it can take part in roll-outs: when it first heard of the dataset. */
  readonly joinedAt?: number;
  readonly trial?: Trial;
  /** Under a roll-out policy: the stable version, so that it is still known after Redis has lost it. */
  readonly stable?: { readonly version: number; readonly hash: string };
  /** It has closed. Only a reader with a trial leaves a note behind. */
  readonly hasLeft?: true;
}

/** A reader's place in a roll-out. It is reported before the candidate is touched. */
export interface Trial {
  /** The roll-out's. */
  readonly id: number;
  /** The time and the round of the invitation that it took up. */
  readonly invitedAt: number;
  readonly round: number;
  readonly heldAt?: number;
  /** Why the candidate does not work for it. */
  readonly failure?: string;
}

export interface SeenNote extends ReaderNote {
  /** When the reader last reported, by the backend's clock. */
  readonly seenAt: number;
}

/** How long a report counts, and for how long after that it is kept to show that the reader was lost. */
export const REPORT_TTL_MS = 30_000;
export const LOST_TTL_MS = 600_000;

export interface Checksum {
  readonly version: number;
  /** Of the stored bytes, in hex. SHA-1 is the one digest that a Redis script can compute. */
  readonly sha1: string;
}

export interface Commit {
  /** The record that this one replaces. */
  readonly expected: Uint8Array | undefined;
  readonly record: Uint8Array;
  /** Becomes the dataset's owner token. */
  readonly claim?: string;
  /** The fence: the commit is refused unless this is still the owner token. */
  readonly owner?: string;
  /** The commit is refused unless this value is stored and undamaged. */
  readonly intact?: Checksum;
  /** The same, unless each of these segments has all its parts. */
  readonly segments?: readonly { readonly id: string; readonly parts: number }[];
  readonly put: ReadonlyMap<number, Uint8Array>;
  /** Values of any other version are deleted. */
  readonly keep: readonly number[];
  readonly announce: boolean;
  /** A value to send with the announcement. */
  readonly carry?: number;
  readonly mark?: PublisherMark;
  /** It puts back a wiped dataset, so it is fenced if its mark shows that there was no wipe. */
  readonly isAfterWipe?: boolean;
}

/**
 * A publisher's note that it holds the dataset. A wipe takes it away, and is then noticed as it is
 * for a writer. `remove` leaves it, so the publisher can tell the two apart.
 */
export interface PublisherMark {
  readonly publisher: string;
  readonly ttlMs: number;
}

export type CommitResult =
  | { readonly outcome: "done" | "fenced" | "damaged" }
  | { readonly outcome: "conflict"; readonly record: Uint8Array | undefined };

export interface Watcher {
  announced(record: Uint8Array, carried?: CarriedValue): void;
  /** Announcements may have been missed until now. */
  resync(): void;
}

export interface CarriedValue {
  readonly version: number;
  readonly bytes: Uint8Array;
}
