import { Buffer } from "node:buffer";
import { crc32 } from "node:zlib";
import { asBuffer } from "../bytes.ts";
import { LastgoodError } from "../errors.ts";

/** Bytes with the header that all stored data starts with. docs/stored-format.md has the layout. */
export interface Envelope {
  readonly codec: string;
  /** 0 for none; see compression.ts. */
  readonly compression: number;
  /** The length of the body once decompressed. */
  readonly length: number;
  readonly body: Uint8Array;
}

const MAGIC = 0x4c47; // "LG"
const FORMAT = 1;
/** The checksum covers everything from the format on, so damage never passes for a later format. */
const CHECKED_FROM = 6;
const FIXED_BYTES = 14;
export const MAX_HEADER_BYTES = FIXED_BYTES + 255;

export function wrap({ codec, compression, length, body }: Envelope): Uint8Array {
  const bytes = Buffer.allocUnsafe(FIXED_BYTES + codec.length + body.length);
  bytes.writeUInt16BE(MAGIC, 0);
  bytes[6] = FORMAT;
  bytes[7] = compression;
  bytes[8] = 0; // Flags: none so far.
  bytes.writeUInt32BE(length, 9);
  bytes[13] = codec.length;
  bytes.write(codec, FIXED_BYTES, "latin1");
  bytes.set(body, FIXED_BYTES + codec.length);
  bytes.writeUInt32BE(crc32(bytes.subarray(CHECKED_FROM)), 2);
  return bytes;
}

export function unwrap(stored: Uint8Array): Envelope {
  const bytes = asBuffer(stored);
  if (bytes.length <= CHECKED_FROM || bytes.readUInt16BE(0) !== MAGIC) {
    throw damaged("they have no lastgood header");
  }
  if (bytes.readUInt32BE(2) !== crc32(bytes.subarray(CHECKED_FROM))) {
    throw damaged("their checksum does not match");
  }
  if (bytes[6] !== FORMAT) throw unsupported(`format ${bytes[6]}`);
  if (bytes.length < FIXED_BYTES + (bytes[13] ?? 0)) throw damaged("their header is cut short");
  if (bytes[8] !== 0) throw unsupported(`flags ${bytes[8]}`);
  const bodyAt = FIXED_BYTES + bytes[13];
  return {
    codec: bytes.toString("latin1", FIXED_BYTES, bodyAt),
    compression: bytes[7],
    length: bytes.readUInt32BE(9),
    body: bytes.subarray(bodyAt),
  };
}

export function damaged(reason: string): LastgoodError {
  return new LastgoodError("DAMAGED", `Cannot read the stored bytes: ${reason}`);
}

export function unsupported(what: string): LastgoodError {
  return new LastgoodError(
    "UNSUPPORTED",
    `Cannot read the stored bytes: they use ${what}, which this release does not know`,
  );
}
