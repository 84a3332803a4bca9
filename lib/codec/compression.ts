import { promisify } from "node:util";
import { deflateRaw, inflateRaw } from "node:zlib";
import { damaged, type Envelope, unsupported } from "./envelope.ts";

const NONE = 0;
/** The default, because Node 20 has no zstd and every runtime must read what another wrote. */
const DEFLATE = 1;
const THRESHOLD_BYTES = 16 * 1024;
/** Each chunk is a trip to the thread pool and back, and the default of 16 KiB makes many. */
const chunkSizeFor = (length: number): number => Math.min(Math.max(length, 1024), 1024 * 1024);

/** Compresses off the event loop, when the bytes are large and it helps. */
export async function compress(plain: Uint8Array): Promise<Omit<Envelope, "codec">> {
  const { length } = plain;
  if (length >= THRESHOLD_BYTES) {
    const body = await promisify(deflateRaw)(plain, { level: 1, chunkSize: chunkSizeFor(length) });
    if (body.length < length) return { compression: DEFLATE, length, body };
  }
  return { compression: NONE, length, body: plain };
}

/** Never yields more than the header declared, whatever the body would expand to. */
export async function decompress({ compression, length, body }: Envelope): Promise<Uint8Array> {
  if (compression !== NONE && compression !== DEFLATE) {
    throw unsupported(`compression ${compression}`);
  }
  const options = { maxOutputLength: Math.max(length, 1), chunkSize: chunkSizeFor(length) };
  const plain = compression === NONE
    ? body
    : await promisify(inflateRaw)(body, options).catch(() => undefined);
  if (plain?.length !== length) throw damaged("their body does not match their header");
  return plain;
}
