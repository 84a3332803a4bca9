import { asBuffer } from "../base/buffer.ts";
import { show } from "../base/text.ts";

/** By how a body starts, in hex: a byte-order mark, or else the zero bytes around a first ASCII character. */
const SIGNATURES: [start: RegExp, encoding: string][] = [
  [/^efbbbf/, "utf-8"],
  [/^(fffe0000|0000feff|000000|..000000)/, "utf-32"],
  [/^(fffe|(?!00)..00)/, "utf-16le"],
  [/^(feff|00(?!00))/, "utf-16be"],
];

/** What the bytes say of themselves outranks the declared charset, as in a browser. Nothing is guessed. */
export function decodeBody(bytes: Uint8Array, contentType: string | null): string {
  const start = asBuffer(bytes).toString("hex", 0, 4);
  if (start.startsWith("1f8b")) {
    throw new Error("the body is a gzip file, sent without Content-Encoding");
  }
  const declared = /;\s*charset\s*=\s*["']?([\w.:-]+)/i.exec(contentType ?? "")?.[1];
  const encoding = SIGNATURES.find(([pattern]) => pattern.test(start))?.[1] ?? declared ?? "utf-8";
  let decoder: InstanceType<typeof TextDecoder>;
  try {
    decoder = new TextDecoder(encoding as "utf-8", { fatal: true });
  } catch {
    throw new Error(
      `the body is in the encoding ${show(encoding)}, which this runtime cannot read`,
    );
  }
  try {
    // As a stream, since Node 20 otherwise takes windows-1252 for Latin-1, and so loses the euro sign.
    return decoder.decode(bytes, { stream: decoder.encoding !== "utf-8" }) + decoder.decode();
  } catch {
    throw new Error(
      `the body is not valid ${decoder.encoding}. Have the server declare its true charset`,
    );
  }
}
