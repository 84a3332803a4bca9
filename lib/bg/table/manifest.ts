import { bytesOf, joinLine, splitLine, textOf } from "../../base/bytes.ts";
import { damaged, unwrap } from "../../codec/envelope.ts";
import type { Deserializer } from "../../codec/deserializer.ts";
import type { Serializer } from "../../codec/serializer.ts";

/** Rows and removed keys, cut into parts. It never changes, and many versions can refer to it. */
export interface Segment {
  /** Starts with the stamp of the load that wrote it. */
  readonly id: string;
  readonly parts: number;
  /** Of its rows as they are encoded, and of its parts as they are stored. */
  readonly bytes: number;
  readonly storedBytes: number;
  /** Of its packed parts before compression, which is about what they take in a reader. */
  readonly packedBytes?: number;
  /** It has the last state of every key that changed after the version `since`, up to `until`. */
  readonly since: number;
  readonly until: number;
}

/** What a version of a table stores in place of a value. */
export interface Manifest {
  readonly rows: number;
  readonly bytes: number;
  readonly digest: number;
  readonly base: Segment;
  /** Oldest first, with no gaps. The oldest may be covered by the base, and kept for running readers. */
  readonly deltas: readonly Segment[];
  /** The tables whose rows are packed in the base. A single table has the name "". */
  readonly packed?: readonly string[];
  /** A merge that a writer has begun in the background. Only writers look at it. */
  readonly merging?: Merge;
  /** The name of the field that every row's key is known to come from, if it is one. Only for writers. */
  readonly key?: string;
}

/** The segments that cover the changes after `since`, up to `until`, are to become one. From 0, that is a new base. */
export interface Merge extends Pick<Segment, "id" | "since" | "until"> {
  /** When it was planned. */
  readonly stamp: number;
}

/** The stored parts of segments, by id. */
export type SegmentParts = ReadonlyMap<string, readonly Uint8Array[]>;
export type SegmentSource = (segment: Segment) => Promise<readonly Uint8Array[]>;

/** Leaves room for the manifest in a value that still travels in its announcement. */
const MAX_INLINE_BYTES = 8 * 1024;
const SIGNED_AS = "manifest";

/** `newest` are the parts of the last delta. If that is small, a copy follows the manifest. */
export function packManifest(
  serializer: Serializer,
  manifest: Manifest,
  newest: readonly Uint8Array[],
): Promise<Uint8Array> {
  const inline = newest.length === 1 && newest[0].length <= MAX_INLINE_BYTES
    ? newest[0]
    : undefined;
  const plain = joinLine(bytesOf(JSON.stringify(manifest)), inline);
  // Never compressed, so that `parseManifest` needs no waiting.
  return serializer.forParts().pack(plain, SIGNED_AS, { compress: false });
}

/** Checks the signature and the codec too, as a reader must. Resolves to the codec's name. */
export async function verifyManifest(
  serializer: Deserializer,
  stored: Uint8Array,
): Promise<string> {
  return (await serializer.forParts().open(stored, SIGNED_AS)).codec.name;
}

/** Needs no codec or secret, so any process can tell which segments a version uses. */
export function parseManifest(stored: Uint8Array): { manifest: Manifest; inline: SegmentParts } {
  const [line, part] = splitLine(unwrap(stored).body);
  let manifest: Manifest;
  try {
    manifest = JSON.parse(textOf(line));
    const { rows, bytes, digest, packed = [""] } = manifest;
    if (packed.length === 0 || !packed.every((name) => typeof name === "string")) {
      throw new TypeError();
    }
    if (![rows, bytes, digest].every(isCount) || !segmentsOf(manifest).every(isSegment)) {
      throw new TypeError();
    }
  } catch {
    throw damaged("they are not the manifest of a table");
  }
  const newest = manifest.deltas.at(-1);
  return { manifest, inline: new Map(newest && part.length > 0 ? [[newest.id, [part]]] : []) };
}

export function segmentsOf({ base, deltas }: Manifest): Segment[] {
  return [base, ...deltas];
}

/** What a reader that has nothing must apply, oldest first. */
export function fromNothing({ base, deltas }: Manifest): Segment[] {
  return [base, ...deltas.filter(({ until }) => until > base.until)];
}

/** What a reader that has `version` must apply, or nothing if the deltas do not reach back to it. */
export function fromVersion({ deltas }: Manifest, version: number): Segment[] | undefined {
  const first = deltas.findIndex(({ since, until }) => since <= version && version < until);
  return first === -1 ? undefined : deltas.slice(first);
}

/** Far more than the largest table needs. */
const MAX_PARTS = 1_000_000;

function isSegment({ id, parts, bytes, storedBytes, since, until }: Segment): boolean {
  return typeof id === "string" && /^\d+-\w+$/.test(id) && parts <= MAX_PARTS &&
    [parts, bytes, storedBytes, since, until].every(isCount);
}

function isCount(value: number): boolean {
  return Number.isSafeInteger(value) && value >= 0;
}
