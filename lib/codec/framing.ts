import { Buffer } from "node:buffer";
import { createHmac } from "node:crypto";
import { checkInteger, checkOptions, refuse } from "../base/check.ts";
import { checkCodec, type Codec } from "./codec.ts";
import { checkLevel, compressionId, DEFAULT_COMPRESSION } from "./compression.ts";
import { type Traits, traitsOf, withTraits } from "./traits.ts";
import { types } from "node:util";

/** Options for {@linkcode compressed}. */
export interface CompressionOptions {
  /** Default `"deflate"`. Only a runtime that has zstd can read `"zstd"`, and Node 20 does not. */
  algorithm?: "deflate" | "zstd";
  /** The smallest size in bytes that is compressed. Default 16 KiB; `Infinity` for none. */
  threshold?: number;
  /** Higher is smaller and slower: 1 to 9 for deflate (default 1), and 1 to 22 for zstd (default 3). */
  level?: number;
}

const MIN_SECRET_BYTES = 16;

/** The same codec with other compression. Readers need not be told: the header says what was used. */
export function compressed(codec: Codec, options: CompressionOptions): Codec {
  checkOptions("compressed()", options, ["algorithm", "threshold", "level"]);
  const { algorithm = "deflate", threshold = DEFAULT_COMPRESSION.threshold, level } = options;
  const id = compressionId(algorithm);
  return reframe(codec, {
    compression: {
      id,
      level: level === undefined ? undefined : checkLevel(id, level),
      threshold: checkInteger("threshold", threshold, 0),
    },
  });
}

/**
 * The same codec, signed with HMAC-SHA-256. It refuses bytes that are unsigned, changed, or moved from
 * another key. Of several secrets the first signs and all are accepted, so that one can be replaced.
 */
export function signed(
  codec: Codec,
  secrets: string | Uint8Array | readonly (string | Uint8Array)[],
): Codec {
  const all = [secrets].flat();
  if (all.length === 0) refuse("secrets", secrets, "at least one secret");
  const signers = all.map((secret) => {
    if (
      !(typeof secret === "string" || types.isUint8Array(secret)) ||
      Buffer.byteLength(secret) < MIN_SECRET_BYTES
    ) {
      throw new TypeError(
        `Cannot sign with this secret: expected text or bytes, at least ${MIN_SECRET_BYTES} bytes long`,
      );
    }
    const key = Buffer.from(secret);
    return (...parts: (string | Uint8Array)[]) =>
      parts.reduce((hmac, part) => hmac.update(part), createHmac("sha256", key)).digest();
  });
  return reframe(codec, { signers });
}

/** `codec`, compressed and signed as `model` is. */
export function framedLike(model: Codec, codec: Codec): Codec {
  const { compression, signers } = traitsOf(model);
  return reframe(codec, { compression, signers });
}

function reframe(codec: Codec, change: Traits): Codec {
  const { name } = checkCodec(codec);
  const copy = { name, encode: codec.encode.bind(codec), decode: codec.decode.bind(codec) };
  return withTraits(copy, { ...traitsOf(codec), ...change });
}
