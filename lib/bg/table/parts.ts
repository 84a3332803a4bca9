// A part is a line of JSON, `[keys, lengths]`, and then the encoded rows. A length of -1 is a removal.
import { splitLine, textOf } from "../../base/bytes.ts";
import type { Decoding } from "../../codec/traits.ts";
import { Pacer } from "../../base/pacer.ts";
import { damaged } from "../../codec/envelope.ts";
import type { Deserializer } from "../../codec/deserializer.ts";
import { KeySet } from "../../table/key_set.ts";
import type { Segment } from "./manifest.ts";
import type { TableKey } from "../../table/table.ts";

/** Of one part, the keys that no later segment has. `starts` are offsets into `body`. */
export interface Rows {
  readonly codec: Decoding;
  readonly body: Uint8Array;
  readonly keys: TableKey[];
  readonly starts: number[];
  readonly lengths: number[];
}

/** The parts of segments by id, with holes where the packed ones are. */
export type RowParts = ReadonlyMap<string, readonly (Uint8Array | undefined)[]>;

/**
 * The last state of each key in these segments, a part at a time. Going from the newest back, a row
 * that has since been replaced is never decoded, and so cannot be refused either. `seen` collects
 * the keys of all but the oldest segment.
 */
export async function* latestRows(
  serializer: Deserializer,
  oldestFirst: readonly Segment[],
  parts: RowParts,
  seen: KeySet = new KeySet(),
): AsyncGenerator<Rows> {
  const opener = serializer.forParts();
  // Its own, since a caller that is given only replaced rows has no step at which to pause.
  const pacer = new Pacer();
  for (const { id } of oldestFirst.toReversed()) {
    const isOldest = id === oldestFirst[0].id;
    for (const [index, stored] of parts.get(id)!.entries()) {
      if (!stored) continue;
      if (pacer.isDue) await pacer.pause();
      const { codec, plain } = await opener.open(stored, `${id}.${index}`);
      const [keys, lengths, body] = parsePart(plain);
      const rows: Rows = { codec, body, keys: [], starts: [], lengths: [] };
      for (let i = 0, start = 0; i < keys.length; start += Math.max(0, lengths[i++])) {
        if (seen.has(keys[i])) continue;
        if (!isOldest) seen.add(keys[i]);
        rows.keys.push(keys[i]);
        rows.starts.push(start);
        rows.lengths.push(lengths[i]);
      }
      yield rows;
    }
  }
}

function parsePart(plain: Uint8Array): [keys: TableKey[], lengths: number[], body: Uint8Array] {
  const [line, body] = splitLine(plain);
  try {
    const [keys, lengths]: [TableKey[], number[]] = JSON.parse(textOf(line));
    const sound = keys.length === lengths.length && keys.every((key) =>
      isTableKey(key, MAX_STORED_KEY_LENGTH)
    ) &&
      lengths.every((length) => Number.isInteger(length) && length >= -1) &&
      lengths.reduce((sum, length) => sum + Math.max(0, length), 0) === body.length;
    if (sound) return [keys, lengths, body];
  } catch {
    // Refused below, without the parser's message, which quotes the data.
  }
  throw damaged("they are not a part of a table");
}

export const MAX_KEY_LENGTH = 1024;

/** Among several tables, a key also holds its table's name. */
const MAX_STORED_KEY_LENGTH = MAX_KEY_LENGTH + 130;

export function isTableKey(key: unknown, maxLength = MAX_KEY_LENGTH): key is TableKey {
  return typeof key === "string" ? key.length <= maxLength : Number.isFinite(key);
}
