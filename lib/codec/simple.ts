import { Buffer } from "node:buffer";
import { asBuffer } from "../base/buffer.ts";
import type { Codec } from "./codec.ts";
import { checkEncodable } from "./refusal.ts";
import { types } from "node:util";
import { kindOf } from "../base/kind.ts";
import { RICH } from "./superjson/decoder.ts";
import { encodeText, isJsonNumber } from "./superjson/encoder.ts";
import { parseInSlices } from "./sliced_json.ts";
import { withTraits } from "./traits.ts";

/** Plain JSON, which any language can read. It refuses all that JSON would change. */
export function jsonCodec(): Codec {
  const codec: Codec = {
    name: "json",
    encode: (value, { maxBytes }) =>
      Buffer.from(
        plainJsonOf(value, maxBytes) ?? JSON.stringify(checkEncodable(jsonKeeps, value, maxBytes)),
      ),
    decode: (bytes) => JSON.parse(asBuffer(bytes).toString()),
  };
  return withTraits(codec, {
    decodeInSlices: (bytes, freeze) => parseInSlices(bytes, { freeze }),
    allowsColumns: true,
  });
}

/** Nothing if the value is not plain JSON. The slower check then says why, in this codec's terms. */
function plainJsonOf(value: unknown, maxBytes: number): string | undefined {
  try {
    const text = encodeText(value, new Map(), maxBytes);
    return text.startsWith(RICH) ? undefined : text;
  } catch {
    return undefined;
  }
}

function jsonKeeps(part: unknown): boolean {
  if (typeof part === "number") return isJsonNumber(part);
  if (typeof part !== "object") return typeof part === "string" || typeof part === "boolean";
  return part === null || kindOf(part) === "Object" || Array.isArray(part);
}

/** For values that are bytes already. They read back as a `Uint8Array`. */
export function bytesCodec(): Codec {
  return {
    name: "bytes",
    encode(value) {
      if (!types.isUint8Array(value)) throw new TypeError("the value must be a Uint8Array");
      // Copied, since compression runs later and the caller may reuse its bytes.
      return new Uint8Array(value);
    },
    decode: (bytes) => new Uint8Array(bytes),
  };
}
