import { hasMethods, refuse } from "../base/check.ts";

/** Turns values into bytes and back. */
export interface Codec {
  /**
   * Stored with every value, so that bytes are never read by the wrong codec.
   * 1 to 64 letters, digits, `_`, `.` or `-`.
   */
  readonly name: string;
  /**
   * Must throw if the value would not read back equal. Bytes past `maxBytes` are refused anyway;
   * knowing the limit only lets a codec give up early.
   */
  encode(value: unknown, options: { maxBytes: number }): Uint8Array;
  /** Gets what `encode` returned, perhaps in another process or release. */
  decode(bytes: Uint8Array): unknown;
}

export function checkCodec(codec: unknown): Codec {
  if (!hasMethods(codec, "encode", "decode")) {
    refuse("codec", codec, "an object with a name, encode() and decode()");
  }
  const { name } = codec as Codec;
  if (typeof name !== "string" || !/^[\w.-]{1,64}$/.test(name)) {
    refuse("the codec's name", name, '1 to 64 letters, digits, "_", "." or "-"');
  }
  return codec as Codec;
}
