import { allocate, asNativeBytes } from "../base/bytes.ts";
import { LastgoodError } from "../base/errors.ts";
import { crc32 } from "../base/platform.ts";

/** Bytes with the header that all stored data starts with. docs/stored-format.md has the layout. */
export interface Envelope {
  readonly codec: string;
  /** 0 for none; see compression.ts. */
  readonly compression: number;
  /** The length of the body once decompressed. */
  readonly length: number;
  readonly body: Uint8Array;
  readonly signature?: Uint8Array;
}

const MAGIC = [0x4c, 0x47]; // "LG"
const FORMAT = 1;
/** The checksum covers everything from the format on, so damage never passes for a later format. */
const CHECKED_FROM = 6;
const FIXED_BYTES = 14;
const SIGNED = 1;
export const SIGNATURE_BYTES = 32;
export const MAX_HEADER_BYTES = FIXED_BYTES + 255 + SIGNATURE_BYTES;

export function wrap({ codec, compression, length, body, signature }: Envelope): Uint8Array {
  const bodyAt = FIXED_BYTES + codec.length + (signature ? SIGNATURE_BYTES : 0);
  const bytes = allocate(bodyAt + body.length);
  bytes[0] = MAGIC[0];
  bytes[1] = MAGIC[1];
  bytes[6] = FORMAT;
  bytes[7] = compression;
  bytes[8] = signature ? SIGNED : 0;
  writeUint32(bytes, 9, length);
  bytes[13] = codec.length;
  for (let i = 0; i < codec.length; i++) bytes[FIXED_BYTES + i] = codec.charCodeAt(i);
  if (signature) bytes.set(signature, FIXED_BYTES + codec.length);
  bytes.set(body, bodyAt);
  writeUint32(bytes, 2, crc32(bytes.subarray(CHECKED_FROM)));
  return bytes;
}

export function unwrap(stored: Uint8Array): Envelope {
  const bytes = asNativeBytes(stored);
  if (bytes.length <= CHECKED_FROM || bytes[0] !== MAGIC[0] || bytes[1] !== MAGIC[1]) {
    throw damaged("they have no lastgood header");
  }
  if (readUint32(bytes, 2) !== crc32(bytes.subarray(CHECKED_FROM))) {
    throw damaged("their checksum does not match");
  }
  if (bytes[6] !== FORMAT) throw unsupported(`format ${bytes[6]}`);
  if (bytes.length < FIXED_BYTES + (bytes[13] ?? 0)) throw damaged("their header is cut short");
  if (bytes[8] > SIGNED) throw unsupported(`flags ${bytes[8]}`);
  const nameEnd = FIXED_BYTES + bytes[13];
  const bodyAt = nameEnd + (bytes[8] === SIGNED ? SIGNATURE_BYTES : 0);
  return {
    codec: codecNameIn(bytes),
    compression: bytes[7],
    length: readUint32(bytes, 9),
    body: bytes.subarray(bodyAt),
    signature: bodyAt > nameEnd ? bytes.subarray(nameEnd, bodyAt) : undefined,
  };
}

function readUint32(bytes: Uint8Array, at: number): number {
  return (bytes[at] << 24 | bytes[at + 1] << 16 | bytes[at + 2] << 8 | bytes[at + 3]) >>> 0;
}

function writeUint32(bytes: Uint8Array, at: number, value: number): void {
  for (let i = 0; i < 4; i++) bytes[at + i] = value >>> 8 * (3 - i);
}

let lastCodecName = "";

/** Nearly always the same as the last, and comparing is much cheaper than making a string. */
function codecNameIn(bytes: Uint8Array): string {
  let same = bytes[13] === lastCodecName.length;
  for (let i = 0; same && i < lastCodecName.length; i++) {
    same = bytes[FIXED_BYTES + i] === lastCodecName.charCodeAt(i);
  }
  return same
    ? lastCodecName
    : lastCodecName = String.fromCharCode(...bytes.subarray(FIXED_BYTES, FIXED_BYTES + bytes[13]));
}

export function damaged(reason: string): LastgoodError {
  return new LastgoodError("DAMAGED", `Cannot read the stored bytes: ${reason}`);
}

export function unsupported(what: string): LastgoodError {
  return new LastgoodError(
    "UNSUPPORTED",
    `Cannot read the stored bytes: they use ${what}, which this release or runtime does not know`,
  );
}
