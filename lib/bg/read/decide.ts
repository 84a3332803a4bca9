// What a mirror does next, as pure functions of its state and of a record.
import type { DatasetRecord, Entry } from "../record/record.ts";
import {
  fallbacksOf,
  isPinnedByOperator,
  pinnedEntry,
  servedEntry,
  wasServed,
} from "../record/served.ts";
import { isFromElsewhere, type MirrorState, type Refusal, type Source } from "./state.ts";

/** What a feed or a snapshot has just told the mirror, besides what its state has taken in. */
export interface News extends Pick<DatasetRecord, "latest" | "earlier" | "origin"> {
  readonly source: Source;
  /** The version whose bytes came along. */
  readonly carried?: number;
  /** The id of the roll-out in which the mirror has a place. */
  readonly trial?: number;
  readonly now: number;
}

export type Step =
  | { readonly action: "stay" }
  /** Keep the value, and take over the entry's age. */
  | { readonly action: "renew"; readonly entry: Entry; readonly source: Source }
  /** Fetch the version, prepare it and swap it in. */
  | { readonly action: "take"; readonly entry: Entry; readonly source: Source }
  /** The version is one that the mirror has refused before. */
  | { readonly action: "refuse"; readonly entry: Entry; readonly error: Error };

const STAY: Step = { action: "stay" };

export function decide(state: MirrorState, news: News): Step {
  const { held, known, highest } = state;
  const isSnapshot = news.source === "snapshot";
  if (isSnapshot && isFromElsewhere(state, news)) return STAY;
  const entry = servedEntry({ ...news, pin: known.pin }, news.trial);
  // With nothing stored, an unpin must still reach the snapshot.
  if (!entry) return held ? { action: "renew", entry: held.entry, source: held.source } : STAY;

  const source = entry.seeded ? "snapshot" : news.source;
  const refusal = refusalOf(state, entry, news.now);
  const isHeld = entry.version === held?.entry.version && entry.hash === held.entry.hash;
  if (isHeld && refusal?.rejectedAtPin === undefined) return { action: "renew", entry, source };
  // A snapshot holds no candidate, and is not to take a reader out of a roll-out.
  if (isSnapshot && news.trial !== undefined) return STAY;
  // Only a pin takes a mirror back.
  if (!pinnedEntry(known) && entry.stamp < highest.stamp) return STAY;
  if (isSnapshot) {
    // It has no other version than the one that it carries, and Redis may have withdrawn that since.
    const isUsable = entry.version === news.carried &&
      (!!pinnedEntry(known) || wasServed(known, entry));
    return isUsable && refusal?.rejectedAtPin === undefined
      ? { action: "take", entry, source }
      : STAY;
  }
  return refusal
    ? { action: "refuse", entry, error: refusal.error }
    : { action: "take", entry, source };
}

/**
 * The versions to try, newest first, when the mirror cannot use `failed`. A mirror that has a live
 * value stays with it, unless the program has rejected that one too.
 */
export function fallbacksFor(state: MirrorState, news: News, failed: Entry): Entry[] {
  const { held, known } = state;
  const record = { ...news, pin: known.pin };
  const isWithdrawn = !!held && (!wasServed(known, held.entry) || held.isForeign);
  const mustLeave = isWithdrawn ||
    (held && refusalOf(state, held.entry, news.now)?.rejectedAtPin !== undefined);
  if (held?.source === "live" && !mustLeave) return [];
  const oldest = held && !mustLeave ? held.entry.version + 1 : 0;
  return fallbacksOf(record, failed).filter((entry) =>
    entry.version >= oldest && !refusalOf(state, entry, news.now)
  );
}

/** The refusal of this version that still stands, if any. */
export function refusalOf(
  { refusals, known }: MirrorState,
  { version }: Entry,
  now: number,
): Refusal | undefined {
  const refusal = refusals.find((each) => each.version === version);
  if (!refusal || now >= (refusal.retry?.at ?? Infinity)) return undefined;
  const { pin } = known;
  const isOrdered = isPinnedByOperator(known)
    ? pin!.entry!.version === version
    : pin?.released?.version === version && pin.released.how === "promoted";
  return isOrdered && (pin!.since ?? pin!.stamp) > (refusal.rejectedAtPin ?? Infinity)
    ? undefined
    : refusal;
}
