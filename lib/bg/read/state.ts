// What a mirror knows and holds, as one immutable value, and the ways in which that changes.
import { type DatasetRecord, type Entry, merge } from "../record/record.ts";
import { isSameFleet, joinOrigins, shareAnId } from "../record/origin.ts";
import { pinnedEntry, servedEntry } from "../record/served.ts";

export type Source = "snapshot" | "live";

export interface Held {
  readonly entry: Entry;
  /** The entry's version, unless that would make the mirror seem to go back. */
  readonly version: number;
  readonly source: Source;
  /** It came from a snapshot of another fleet than the feed's. */
  readonly isForeign?: true;
  /** The mirror came to it by going back. */
  readonly isFallback?: boolean;
}

export interface Refusal {
  readonly version: number;
  readonly error: Error;
  /** Set if it may work on another try, which is due at this time. */
  readonly retry?: { readonly at: number; readonly count: number };
  /** Set if the program rejected it: the stamp of the pin at that time. An operator's later order outranks it. */
  readonly rejectedAtPin?: number;
}

const MAX_REFUSALS = 128;

export interface MirrorState {
  readonly held?: Held;
  /**
   * The latest of these parts in any record so far. A record with no pin may be what a wipe left
   * behind, so only an unpin with a later stamp releases a pin.
   */
  readonly known: Pick<DatasetRecord, "pin" | "plan" | "policy" | "derived" | "origin">;
  /** The fleet whose values the feed has, while the feed answers. */
  readonly liveOrigin?: DatasetRecord["origin"];
  /** The last snapshot that may be another fleet's, until the feed has been compared with it. */
  readonly snapshot?: DatasetRecord;
  /** Says that the held version lacks changes which an earlier one had. */
  readonly loss?: Error;
  /** The highest stamp and version served so far, below which only a pin may take the mirror. */
  readonly highest: { readonly stamp: number; readonly version: number };
  /** The version that is being fetched or prepared. */
  readonly taking?: number;
  /** The last few versions that did not work here, newest first. They are not fetched again. */
  readonly refusals: readonly Refusal[];
  /** The version that the mirror should hold, while it fails to take it. */
  readonly failure?: { readonly entry: Entry; readonly error: Error };
}

export const EMPTY: MirrorState = { known: {}, highest: { stamp: 0, version: 0 }, refusals: [] };

export function withRecord(
  state: MirrorState,
  record: DatasetRecord,
  source: Source = "live",
): MirrorState {
  const { pin, plan, policy, derived, origin } = record;
  if (source === "snapshot") {
    if (isFromElsewhere(state, record)) return state;
    const isOwn = !state.snapshot && shareAnId(state.known.origin, origin);
    if (!isOwn) state = { ...state, snapshot: record };
  } else if (origin && servedEntry(record)) {
    // Stamps and pins of another fleet say nothing of this one, so they must not hold the mirror back.
    const isForeign = !!state.snapshot && !isSameFleet(record, state.snapshot);
    if (isForeign) state = { ...EMPTY, held: state.held && { ...state.held, isForeign } };
    // A snapshot's id is kept only on proof, or two fleets would trust each other's snapshots for good.
    const isUnproven = !!state.snapshot && !shareAnId(state.known.origin, origin);
    if (isUnproven) state = { ...state, known: { ...state.known, origin } };
    state = { ...state, liveOrigin: origin, snapshot: undefined };
  }
  const known = {
    ...merge(state.known, { pin, plan, policy, derived }),
    origin: originAfter(state, origin, source),
  };
  // Redis has lost a roll-out or a halt, and has gone on without it. Only an operator's pin outlasts that.
  const isLost = source === "live" && known.pin?.isAutomatic &&
    (record.latest?.stamp ?? 0) > known.pin.stamp && (pin?.stamp ?? 0) < known.pin.stamp;
  return { ...state, known: isLost ? { ...known, pin: { stamp: known.pin!.stamp } } : known };
}

/** Two origins are joined only if they share an id, or if the mirror has seen both live. */
function originAfter(
  { known, liveOrigin, snapshot }: MirrorState,
  origin: DatasetRecord["origin"],
  source: Source,
): DatasetRecord["origin"] {
  if (shareAnId(known.origin, origin)) return joinOrigins(known.origin, origin);
  if (source === "snapshot") return liveOrigin ? known.origin : origin ?? known.origin;
  return snapshot ? known.origin ?? origin : joinOrigins(known.origin, origin);
}

export function withRefusal(state: MirrorState, refusal: Refusal): MirrorState {
  const others = state.refusals.filter(({ version }) => version !== refusal.version);
  return { ...state, refusals: [refusal, ...others].slice(0, MAX_REFUSALS) };
}

/** Whether a snapshot is of another fleet than the one whose feed is answering. */
export function isFromElsewhere({ liveOrigin }: MirrorState, snapshot: DatasetRecord): boolean {
  return !isSameFleet({ origin: liveOrigin }, snapshot);
}

/** The mirror has swapped in another version. `isBack` says that it could not use the served one. */
export function withVersion(
  state: MirrorState,
  entry: Entry,
  source: Source,
  isBack = false,
): MirrorState {
  // 1. We serve version 2, and Redis is restored to a dump with version 1.
  // 2. A load gives the content of version 1 again, which keeps that number.
  // 3. It is the newest data, so we serve it, under its stamp so that our version still grows.
  const seemsOlder = !isBack && !pinnedEntry(state.known) && entry.version < state.highest.version;
  const isFallback = entry.version < (state.held?.entry.version ?? 0) && (isBack || !seemsOlder);
  return holding(state, {
    entry,
    version: seemsOlder ? entry.stamp : entry.version,
    source,
    isFallback,
  });
}

/** There is news of the version that the mirror holds, such as that a load has confirmed it. */
export function withRenewal(state: MirrorState, entry: Entry, source: Source): MirrorState {
  const held = state.held!;
  return holding(state, {
    entry: entry.stamp > held.entry.stamp ? entry : held.entry,
    version: held.version,
    isFallback: held.isFallback,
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
