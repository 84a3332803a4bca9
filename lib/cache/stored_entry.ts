import { Buffer } from "node:buffer";
import { splitLine } from "../bytes.ts";
import { damaged } from "../codec/envelope.ts";
import { decode, type Serializer } from "../codec/serializer.ts";

/** What travels with a value in the shared tier. docs/stored-format.md has the layout. */
export interface EntryHead {
  readonly createdAt: number;
  readonly ttlMs: number;
  readonly lifeMs: number;
  readonly tagMarks: readonly string[];
  /** For everything, the name, the key, and then each tag. */
  readonly tokens: readonly string[];
}

export function packEntry(
  serializer: Serializer,
  key: string,
  head: EntryHead,
  plain: Uint8Array,
): Promise<Uint8Array> {
  // JSON writes Infinity as null.
  const line = JSON.stringify([
    head.createdAt,
    head.ttlMs,
    head.lifeMs,
    head.tokens,
    head.tagMarks,
  ]);
  return serializer.pack(Buffer.concat([Buffer.from(`${line}\n`), plain]), key);
}

/** The value is decoded only on request, since the head may show the entry to be void. */
export async function openEntry(
  serializer: Serializer,
  key: string,
  stored: Uint8Array,
): Promise<EntryHead & { bytes: number; value(): unknown }> {
  const { codec, plain } = await serializer.open(stored, key);
  const [line, body] = splitLine(plain);
  const [createdAt, ttlMs, lifeMs, tokens, tagMarks] = parseHead(line.toString());
  return {
    createdAt,
    ttlMs: ttlMs ?? Infinity,
    lifeMs: lifeMs ?? Infinity,
    tokens,
    tagMarks,
    bytes: body.length,
    value: () => decode(codec, body),
  };
}

function parseHead(line: string): [number, number | null, number | null, string[], string[]] {
  try {
    const head = JSON.parse(line);
    if (head[3].length === 3 + head[4].length) return head;
  } catch {
    // A parser's error would quote the data.
  }
  throw damaged("they are not a cache entry");
}
