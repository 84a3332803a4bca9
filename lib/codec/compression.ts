import { promisify } from "node:util";
import zlib from "node:zlib";
import { checkInteger, refuse } from "../base/check.ts";
import { chunkSizeFor, NONE } from "./decompression.ts";
import type { Envelope } from "./envelope.ts";
import type { Compression } from "./traits.ts";

type Transform = (
  bytes: Uint8Array,
  options: object,
  done: (error: Error | null, result: Uint8Array) => void,
) => void;

/** `ZSTD_c_compressionLevel`, which Node 20 does not define. */
const ZSTD_LEVEL = 100;
const ALGORITHMS = [
  {
    id: 1,
    name: "deflate",
    pack: "deflateRaw",
    levels: [1, 9],
    optionsFor: (level = 1) => ({ level }),
  },
  {
    id: 2,
    name: "zstd",
    pack: "zstdCompress",
    levels: [1, 22],
    optionsFor: (level = 3) => ({ params: { [ZSTD_LEVEL]: level } }),
  },
];

/** Deflate, because Node 20 has no zstd and every runtime must read what another wrote. */
export const DEFAULT_COMPRESSION: Compression = { id: 1, threshold: 16 * 1024 };

const transformOf = (name: string): Transform | undefined =>
  (zlib as unknown as Record<string, Transform>)[name];

export function compressionId(name: unknown): number {
  const usable = ALGORITHMS.filter(({ pack }) => transformOf(pack));
  return usable.find((each) => each.name === name)?.id ??
    refuse(
      "algorithm",
      name,
      `one that this runtime has: ${usable.map((each) => each.name).join(" or ")}`,
    );
}

export function checkLevel(id: number, level: unknown): number {
  const [min, max] = ALGORITHMS[id - 1].levels;
  return checkInteger("level", level, min, max);
}

/** Compresses off the event loop, when the bytes are large and it helps. */
export async function compress(
  plain: Uint8Array,
  { id, threshold, level }: Compression,
): Promise<Omit<Envelope, "codec">> {
  const { length } = plain;
  if (length >= threshold) {
    const { pack, optionsFor } = ALGORITHMS[id - 1];
    const body = await promisify(transformOf(pack)!)(plain, {
      ...optionsFor(level),
      chunkSize: chunkSizeFor(length),
    });
    if (body.length < length) return { compression: id, length, body };
  }
  return { compression: NONE, length, body: plain };
}
