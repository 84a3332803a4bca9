// Bytes to text. What the bytes say of themselves outranks a label, and nothing is guessed.
import { Buffer, isAscii } from "node:buffer";
import { Pacer } from "../base/pacer.ts";
import { type Chunks, inSlices, peek } from "./chunks.ts";
import { type Decoder, decoderOf } from "./decoder.ts";
import { isGzip } from "./decompress.ts";

/** By how a file starts, in hex: a byte-order mark, or else the zero bytes around a first ASCII character. */
const SIGNATURES: [start: RegExp, encoding: string][] = [
  [/^efbbbf/, "utf-8"],
  [/^(fffe0000|0000feff|000000|..000000)/, "utf-32"],
  [/^(fffe|(?!00)..00)/, "utf-16le"],
  [/^(feff|00(?!00))/, "utf-16be"],
];
/** Text in one of these is almost never valid UTF-8 by chance, and they are often a server's default. */
const SINGLE_BYTE = /^(windows-|iso-8859-|koi8|macintosh|ibm866)/;
/** How much is looked at, from the first character that is not ASCII, to see whether it is UTF-8. */
const SAMPLE_BYTES = 65_536;

/** Gives short pieces, and lets the event loop run between them. */
export async function* decodeText(chunks: Chunks, label = "utf-8"): AsyncIterable<string> {
  const { start, all } = await peek(chunks, 4);
  const pacer = new Pacer();
  try {
    if (isGzip(start)) {
      throw new Error(
        "this is a gzip file. It is unpacked only once, and not for a parse of your own",
      );
    }
    const hex = start.toString("hex", 0, 4);
    const declared = decoderOf(SIGNATURES.find(([pattern]) => pattern.test(hex))?.[1] ?? label);
    const pieces = SINGLE_BYTE.test(declared.encoding)
      ? asUtf8IfValid(all, declared)
      : decode(all, declared);
    let line = 1;
    for await (const piece of pieces) {
      if (typeof piece !== "string") throw invalid(piece.encoding, line + linesIn(piece.before));
      line += linesIn(piece);
      yield piece;
      if (pacer.isDue) await pacer.pause();
    }
  } finally {
    await all[Symbol.asyncIterator]().return?.();
  }
}

export function charsetOf(contentType: string | null): string | undefined {
  return /;\s*charset\s*=\s*["']?([\w.:-]+)/i.exec(contentType ?? "")?.[1];
}

/** Text, or else what was readable before the first invalid byte. */
type Piece = string | { encoding: string; before: string };

async function* decode(chunks: Chunks, decoder: Decoder): AsyncIterable<Piece> {
  const attempt = (chunk?: Uint8Array): Piece => {
    try {
      // Always as a stream, since Node 20 otherwise takes windows-1252 for Latin-1, and loses the euro sign.
      return decoder.decode(chunk, { stream: !!chunk });
    } catch {
      const { encoding } = decoder;
      // A chunk may begin in the middle of a character.
      const lenient = new TextDecoder(encoding as "utf-8").decode(chunk);
      const isCut = !!chunk && (chunk[0] & 0xc0) === 0x80;
      return {
        encoding,
        before: (isCut ? lenient.replace(/^\ufffd+/, "") : lenient).split("\ufffd")[0],
      };
    }
  };
  for await (const chunk of inSlices(chunks)) yield attempt(chunk);
  yield attempt();
}

async function* asUtf8IfValid(chunks: Chunks, declared: Decoder): AsyncIterable<Piece> {
  let rest: Chunks = inSlices(chunks);
  for (const iterator = rest[Symbol.asyncIterator]();;) {
    const { done, value } = await iterator.next();
    if (done) return;
    if (isAscii(value)) {
      yield Buffer.from(value).toString("latin1");
      continue;
    }
    rest = (async function* (after) {
      yield value;
      yield* after;
    })(rest);
    break;
  }
  const { start, isAll, all } = await peek(rest, SAMPLE_BYTES);
  yield* decode(all, isValidUtf8(start, isAll) ? decoderOf("utf-8") : declared);
}

function isValidUtf8(bytes: Uint8Array, isAll: boolean): boolean {
  try {
    decoderOf("utf-8").decode(bytes, { stream: !isAll });
    return true;
  } catch {
    return false;
  }
}

/** How many line ends there are. A lone CR counts only in text that has no LF. */
export function linesIn(text: string, to = text.length): number {
  const end = text.includes("\n") || text.indexOf("\r") === text.length - 1 ? "\n" : "\r";
  let count = 0;
  for (let at = text.indexOf(end); at !== -1 && at < to; at = text.indexOf(end, at + 1)) count++;
  return count;
}

function invalid(encoding: string, line: number): Error {
  return new Error(
    `line ${line} is not valid ${encoding}. Give the option encoding, such as "windows-1252"`,
  );
}
