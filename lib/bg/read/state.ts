// What a mirror knows and holds, as one immutable value, and the ways in which that changes.
import { type DatasetRecord, type Entry, merge } from "../record/record.ts";
import { isSameFleet } from "../record/origin.ts";
import { pinnedEntry, servedEntry } from "../record/served.ts";

export type Source = "snapshot" | "live";

export interface Held {
  readonly entry: Entry;
  /** The entry's version, unless that would make the mirror seem to go back. */
  readonly version: number;
  readonly source: Source;
  /** It came from a snapshot of another fleet than the feed's. */
  readonly isForeign?: true;
}

export interface MirrorState {
  readonly held?: Held;
  /**
   * The latest of these parts in any record so far. A record with no pin may be what a wipe left
   * behind, so only an unpin with a later stamp releases a pin.
   */
  readonly known: Pick<DatasetRecord, "pin" | "plan" | "derived" | "origin">;
  /** The fleet whose values the feed has, while the feed answers. */
  readonly liveOrigin?: DatasetRecord["origin"];
  /** The snapshot that was read last, until the feed has been compared with it. */
  readonly snapshot?: DatasetRecord;
  /** Says that the held version lacks changes which an earlier one had. */
  readonly loss?: Error;
  /** The highest stamp and version served so far, below which only a pin may take the mirror. */
  readonly highest: { readonly stamp: number; readonly version: number };
  /** A version whose bytes would be refused again, and so are not fetched again. */
  readonly refused?: { readonly version: number; readonly error: Error };
  /** The version that the mirror should hold, while it fails to take it. */
  readonly failure?: { readonly entry: Entry; readonly error: Error };
}

export const EMPTY: MirrorState = { known: {}, highest: { stamp: 0, version: 0 } };

export function withRecord(
  state: MirrorState,
  record: DatasetRecord,
  source: Source = "live",
): MirrorState {
  const { pin, plan, derived, origin } = record;
  if (source === "snapshot") {
    if (isFromElsewhere(state, record)) return state;
    state = { ...state, snapshot: record };
  } else if (origin && servedEntry(record)) {
    // Stamps and pins of another fleet say nothing of this one, so they must not hold the mirror back.
    const isForeign = !!state.snapshot && !isSameFleet(record, state.snapshot);
    if (isForeign) state = { ...EMPTY, held: state.held && { ...state.held, isForeign } };
    state = { ...state, liveOrigin: origin, snapshot: undefined };
  }
  return { ...state, known: merge(state.known, { pin, plan, derived, origin }) };
}

/** Whether a snapshot is of another fleet than the one whose feed is answering. */
export function isFromElsewhere({ liveOrigin }: MirrorState, snapshot: DatasetRecord): boolean {
  return !isSameFleet({ origin: liveOrigin }, snapshot);
}

/** The mirror has swapped in another version. */
export function withVersion(state: MirrorState, entry: Entry, source: Source): MirrorState {
  // 1. We serve version 2, and Redis is restored to a dump with version 1.
  // 2. A load gives the content of version 1 again, which keeps that number.
  // 3. It is the newest data, so we serve it, under its stamp so that our version still grows.
  const seemsOlder = !pinnedEntry(state.known) && entry.version < state.highest.version;
  return holding(state, { entry, version: seemsOlder ? entry.stamp : entry.version, source });
}

/** There is news of the version that the mirror holds, such as that a load has confirmed it. */
export function withRenewal(state: MirrorState, entry: Entry, source: Source): MirrorState {
  const held = state.held!;
  return holding(state, {
    entry: entry.stamp > held.entry.stamp ? entry : held.entry,
    version: held.version,
    source: held.source === "live" ? "live" : source,
  });
}

function holding(state: MirrorState, held: Held): MirrorState {
  const highest = {
    stamp: Math.max(state.highest.stamp, held.entry.stamp),
    version: Math.max(state.highest.version, held.version),
  };
  return { ...state, held, highest, failure: undefined };
}
