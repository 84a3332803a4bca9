import { LastgoodError } from "../base/errors.ts";
import { deepFreezeInSlices } from "../base/freeze.ts";
import { show } from "../base/text.ts";
import { decompress } from "./decompression.ts";
import { damaged, type Envelope, MAX_HEADER_BYTES, SIGNATURE_BYTES, unwrap } from "./envelope.ts";
import { tooLarge } from "./limits.ts";
import { type Decoding, type Signer, traitsOf } from "./traits.ts";

/** Up to this size, decoding takes no longer than one slice would. */
export const DIRECT_BYTES = 128 * 1024;

/** What a part of a table may hold besides a row of the largest size. Keys can grow sixfold as JSON. */
export const PART_OVERHEAD_BYTES = 2 * 1024 * 1024;

export interface Opened {
  readonly codec: Decoding;
  readonly plain: Uint8Array;
}

/** The way from stored bytes to a value, for one codec and one size limit. It runs on any runtime. */
export abstract class Deserializer {
  readonly maxBytes: number;
  protected scope: string;
  protected readonly signers: readonly Signer[];
  readonly #codec: Decoding;
  readonly #standard: Decoding;

  /**
   * `standard` reads what the default codec wrote, whichever codec a reader was given. A signature
   * covers `scope` and the key that is passed with the bytes, so they cannot be moved.
   */
  constructor(codec: Decoding, standard: Decoding, maxBytes: number, scope = "") {
    this.maxBytes = maxBytes;
    this.scope = scope;
    this.signers = traitsOf(codec).signers ?? [];
    this.#codec = codec;
    this.#standard = standard;
  }

  /** The same, with room for a part of a table. */
  abstract forParts(): Deserializer;

  checkPlainSize(bytes: number): void {
    if (bytes > this.maxBytes) throw tooLarge(this.maxBytes);
  }

  /** Lets a reader refuse stored bytes before it downloads them. */
  checkSize(storedBytes: number): void {
    if (storedBytes > this.maxBytes + MAX_HEADER_BYTES) throw tooLarge(this.maxBytes);
  }

  /** Decodes a large value in slices, if its codec can. Throws `DAMAGED`, `UNSUPPORTED` or `TOO_LARGE`. */
  async unpack(stored: Uint8Array, { freeze = false } = {}): Promise<unknown> {
    const { codec, plain } = await this.open(stored);
    const { decodeInSlices } = traitsOf(codec);
    if (decodeInSlices && plain.length > DIRECT_BYTES) {
      return await decodeInSlices(plain, freeze).catch((error) => failed(codec, error));
    }
    const value = decode(codec, plain);
    if (freeze) await deepFreezeInSlices(value);
    return value;
  }

  /** Decodes bytes that have no header. */
  decode(plain: Uint8Array): unknown {
    return decode(this.#codec, plain);
  }

  /** The first half of `unpack`, for bytes that hold more than the value. At once, if it can be. */
  open(stored: Uint8Array, key = ""): Opened | Promise<Opened> {
    const { codec, envelope } = this.check(stored, key);
    const plain = decompress(envelope);
    return plain instanceof Promise ? plain.then((plain) => ({ codec, plain })) : { codec, plain };
  }

  protected check(stored: Uint8Array, key: string): { codec: Decoding; envelope: Envelope } {
    this.checkSize(stored.length);
    const envelope = unwrap(stored);
    if (this.signers.length > 0) this.#verify(envelope, key);
    this.checkPlainSize(envelope.length);
    const codec = envelope.codec === this.#codec.name ? this.#codec : this.#standard;
    if (envelope.codec !== codec.name) {
      throw new LastgoodError(
        "UNSUPPORTED",
        `Cannot read a value written by the codec ${show(envelope.codec)}: pass it as codec`,
      );
    }
    return { codec, envelope };
  }

  protected signedParts(envelope: Envelope, key: string): [string, Uint8Array] {
    const { codec, compression, length, body } = envelope;
    return [`${JSON.stringify([this.scope, key, codec, compression, length])}\n`, body];
  }

  #verify(envelope: Envelope, key: string): void {
    const { signature } = envelope;
    const parts = this.signedParts(envelope, key);
    if (
      signature?.length === SIGNATURE_BYTES &&
      this.signers.some((sign) => isSameSignature(sign(...parts), signature))
    ) return;
    throw damaged(signature ? "their signature does not match" : "they are not signed");
  }
}

/** Looks at every byte, so that the time taken does not show where a forged signature goes wrong. */
function isSameSignature(a: Uint8Array, b: Uint8Array): boolean {
  let difference = 0;
  for (let i = 0; i < SIGNATURE_BYTES; i++) difference |= a[i] ^ b[i];
  return difference === 0;
}

export function decode(codec: Decoding, plain: Uint8Array): unknown {
  try {
    return codec.decode(plain);
  } catch (error) {
    failed(codec, error);
  }
}

function failed(codec: Decoding, error: unknown): never {
  if (error instanceof LastgoodError) throw error;
  // Neither message nor cause is kept: a parser's error quotes the data.
  throw new LastgoodError(
    "UNSUPPORTED",
    `Cannot read the stored bytes: the codec ${codec.name} failed on them`,
  );
}
