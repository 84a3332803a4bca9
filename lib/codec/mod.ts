/**
 * Codecs besides the default, compression and signing.
 *
 * @module
 */

export { compressed, type CompressionOptions, signed } from "./framing.ts";
export { msgpackCodec } from "./msgpack.ts";
export { bytesCodec, jsonCodec } from "./simple.ts";
