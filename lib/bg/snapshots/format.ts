import { joinLine, splitLine } from "../../base/bytes.ts";
import { damaged, unwrap, wrap } from "../../codec/envelope.ts";
import { type DatasetRecord, type Entry, formatRecord, parseRecord } from "../record/record.ts";
import { isSameFleet } from "../record/origin.ts";
import { pinnedEntry } from "../record/served.ts";
import type { Segment, SegmentSource } from "../table/manifest.ts";

/** All that is saved of a served version but its bytes: enough to judge its age, and to follow pins. */
export interface Note extends Pick<DatasetRecord, "pin" | "plan" | "derived" | "origin"> {
  readonly entry: Entry;
}

/** A mirror's value as it was stored, before `select`. */
export interface Snapshot extends Note {
  readonly bytes: Uint8Array;
  /** Where the segments that the bytes name are to be had. */
  readonly source: SegmentSource;
}

/** A segment that the saved table no longer uses, but that a slow reader may still be loading. */
export interface Retired extends Pick<Segment, "id" | "parts" | "bytes"> {
  /** When a save last found it in use, or began to write it. */
  readonly at: number;
}

export interface Parsed extends Omit<Snapshot, "source"> {
  /** Its saver also writes a note after each new version. Release 0.1.0 does not. */
  readonly noted?: true;
  readonly retired?: readonly Retired[];
}

const CODEC = "snapshot";

/** Without `bytes`, it is a note. */
export function formatSnapshot(
  { entry, pin, plan, derived, origin }: Note,
  bytes?: Uint8Array,
  retired?: readonly Retired[],
): Uint8Array {
  const record = { latest: entry, pin, plan, derived, origin, noted: true, retired };
  const body = joinLine(formatRecord(record), bytes);
  return wrap({ codec: CODEC, compression: 0, length: body.length, body });
}

export function parseSnapshot(stored: Uint8Array): Parsed {
  const { codec, body } = unwrap(stored);
  const [line, bytes] = splitLine(body);
  const { latest, ...rest } = codec === CODEC ? parseRecord(line) : {} as DatasetRecord;
  if (!latest) throw damaged("they are not a snapshot");
  return { ...rest, entry: latest, bytes };
}

export function isOfFleet(live: Note, saved: Note): boolean {
  return isSameFleet(live, { ...saved, latest: saved.entry });
}

/** Whether a live version should be saved in the place of `stored`. One from another fleet always gives way. */
export function replaces(live: Note, stored: Note | undefined): boolean {
  return !stored || !isOfFleet(live, stored) || isNewer(live, stored);
}

/** A pin or its end outranks any publish, since it is how a mirror moves back. */
export function isNewer(a: Note | undefined, b: Note | undefined): boolean {
  if (!a || !b) return !!a;
  const by = (part: "pin" | "entry" | "plan" | "derived"): number =>
    (a[part]?.stamp ?? 0) - (b[part]?.stamp ?? 0);
  // An old unpin says nothing against a value from a Redis that has since been wiped.
  const pinned = pinnedEntry(a) || pinnedEntry(b);
  return ((pinned && by("pin")) || by("entry") || by("pin") || by("plan") || by("derived")) > 0;
}
