import { Buffer } from "node:buffer";
import { splitLine, textOf } from "../../base/bytes.ts";
import { damaged } from "../../codec/envelope.ts";

/** An entry in the shared tier. docs/stored-format.md has the layout. */
export interface Stored {
  readonly createdAt: number;
  readonly ttlMs: number;
  readonly lifeMs: number;
  readonly tagMarks: readonly string[];
  /** The encoded value. */
  readonly body: Uint8Array;
}

interface Parsed extends Stored {
  /** For everything, the name, the key, and then each tag. */
  readonly tokens: readonly string[];
}

const QUOTE = 34;
const COMMA = 44;
const ZERO = 48;
const OPEN_BRACKET = 91;

export function joinEntry(
  { createdAt, ttlMs, lifeMs, tagMarks }: Omit<Stored, "body">,
  tokens: readonly string[],
  body: Uint8Array,
): Uint8Array {
  // JSON writes Infinity as null.
  const line = JSON.stringify([createdAt, ttlMs, lifeMs, tokens, tagMarks]);
  return Buffer.concat([Buffer.from(`${line}\n`), body]);
}

/**
 * Like `parseEntry`, for the usual head: whole numbers, and the tokens and tags that are expected.
 * Comparing them in place saves a parse on every hit. Gives nothing for any other head.
 */
export function matchEntry(
  plain: Uint8Array,
  tokens: readonly (Uint8Array | null)[],
  tagMarks: readonly string[],
): Stored | undefined {
  const times = [0, 0, 0];
  let at = 0;
  for (let i = 0; i < times.length; i++) {
    if (plain[at++] !== (i === 0 ? OPEN_BRACKET : COMMA)) return undefined;
    let time = 0;
    for (let digit; (digit = plain[at] - ZERO) >= 0 && digit <= 9; at++) time = 10 * time + digit;
    times[i] = time;
  }
  if (plain[at++] !== COMMA) return undefined;
  for (let i = 0; i < tokens.length; i++) {
    const token = tokens[i];
    if (!token || plain[at++] !== (i === 0 ? OPEN_BRACKET : COMMA) || plain[at++] !== QUOTE) {
      return undefined;
    }
    for (let j = 0; j < token.length; j++) if (plain[at++] !== token[j]) return undefined;
    if (plain[at++] !== QUOTE) return undefined;
  }
  const end = tagMarks.length === 0 ? "],[]]\n" : `],["${tagMarks.join('","')}"]]\n`;
  for (let i = 0; i < end.length; i++) if (plain[at++] !== end.charCodeAt(i)) return undefined;
  return {
    createdAt: times[0],
    ttlMs: times[1],
    lifeMs: times[2],
    tagMarks,
    body: plain.subarray(at),
  };
}

/** The value stays encoded, since the head may show the entry to be void. */
export function parseEntry(plain: Uint8Array): Parsed {
  const [line, body] = splitLine(plain);
  try {
    const [createdAt, ttl, life, tokens, tagMarks] = JSON.parse(textOf(line));
    if (tokens.length === 3 + tagMarks.length) {
      return {
        createdAt,
        ttlMs: ttl ?? Infinity,
        lifeMs: life ?? Infinity,
        tokens,
        tagMarks,
        body,
      };
    }
  } catch {
    // A parser's error would quote the data.
  }
  throw damaged("they are not a cache entry");
}
