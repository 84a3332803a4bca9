// This entry point is plain JavaScript: the main one looks for a native add-on.
import { Packr } from "msgpackr/pack";
import { asBuffer } from "../base/buffer.ts";
import type { Codec } from "./codec.ts";
import { checkEncodable } from "./refusal.ts";
import { withTraits } from "./traits.ts";
import { kindOf } from "../base/kind.ts";

const KEPT = new Set<unknown>(["Object", "Array", "Map", "Set", "Buffer", "Uint8Array"]);

/**
 * MessagePack, with msgpackr's extensions. It keeps JSON, `undefined`, BigInt, Date, Map, Set and
 * bytes, and is much faster than the default codec on values with many Dates.
 */
export function msgpackCodec(): Codec {
  const packr = new Packr({ moreTypes: true, copyBuffers: true, useBigIntExtension: true });
  const codec: Codec = {
    name: "msgpack",
    encode: (value, { maxBytes }) => packr.pack(checkEncodable(keeps, value, maxBytes)),
    decode: (bytes) => packr.unpack(asBuffer(bytes)),
  };
  return withTraits(codec, { allowsColumns: true });
}

function keeps(part: unknown): boolean {
  // msgpackr drops a byte-order mark from the start of longer text.
  if (typeof part === "string") return part.isWellFormed() && !part.startsWith("\ufeff");
  if (typeof part !== "object") {
    return typeof part !== "function" && typeof part !== "symbol" && !Object.is(part, -0);
  }
  if (part === null) return true;
  const kind = kindOf(part);
  return kind === "Date" ? !Number.isNaN(Number(part)) : KEPT.has(kind);
}
