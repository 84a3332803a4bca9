import type { DatasetRecord, Entry } from "../record/record.ts";
import { pinnedEntry, servedEntry } from "../record/served.ts";
import { isFromElsewhere, type MirrorState, type Source } from "./state.ts";

/** What a feed or a snapshot has just told the mirror, besides what its state has taken in. */
export interface News {
  readonly latest: Entry | undefined;
  readonly origin?: DatasetRecord["origin"];
  readonly source: Source;
  /** The version whose bytes came along. */
  readonly carried?: number;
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

/** What a mirror does next. */
export function decide(state: MirrorState, news: News): Step {
  const { held, known, highest, refused } = state;
  if (news.source === "snapshot" && isFromElsewhere(state, news)) return STAY;
  const entry = servedEntry({ ...known, latest: news.latest });
  // With nothing stored, an unpin must still reach the snapshot.
  if (!entry) return held ? { action: "renew", entry: held.entry, source: held.source } : STAY;

  const source = entry.seeded ? "snapshot" : news.source;
  if (entry.version === held?.entry.version && entry.hash === held.entry.hash) {
    return { action: "renew", entry, source };
  }
  // Only a pin takes a mirror back.
  if (!pinnedEntry(known) && entry.stamp < highest.stamp) return STAY;
  if (entry.version === news.carried) return { action: "take", entry, source };
  // A snapshot has no other version than the one that it carries.
  if (news.source === "snapshot") return STAY;
  if (entry.version === refused?.version) return { action: "refuse", entry, error: refused.error };
  return { action: "take", entry, source };
}
