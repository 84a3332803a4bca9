import { types } from "node:util";
import zlib from "node:zlib";
import { asBuffer } from "../base/buffer.ts";
import { digest } from "../base/digest.ts";
import { LastgoodError, messageOf } from "../base/errors.ts";
import type { Codec } from "./codec.ts";
import { compress, DEFAULT_COMPRESSION } from "./compression.ts";
import { decompressSync } from "./decompression.ts";
import { decode, Deserializer, PART_OVERHEAD_BYTES } from "./deserializer.ts";
import { wrap } from "./envelope.ts";
import { defaultDecoding } from "./superjson/decoder.ts";
import { superjsonCodec } from "./superjson/superjson.ts";
import { type Compression, traitsOf } from "./traits.ts";

export const defaultCodec: Codec = superjsonCodec();

/** Adds the way from a value to stored bytes. */
export class Serializer extends Deserializer {
  readonly #codec: Codec;
  readonly #compression: Compression;
  readonly #hashPrefix: string;
  #forParts: Serializer | undefined;

  constructor(codec: Codec, maxBytes: number, scope = "") {
    super(codec, defaultDecoding, maxBytes, scope);
    // Content under another secret counts as changed, so that it is stored again.
    const [sign] = this.signers;
    const fingerprint = sign && asBuffer(sign("fingerprint")).toString("base64url", 0, 6);
    this.#hashPrefix = fingerprint ? `${codec.name}+${fingerprint}:` : `${codec.name}:`;
    this.#codec = codec;
    this.#compression = traitsOf(codec).compression ?? DEFAULT_COMPRESSION;
  }

  get allowsColumns(): boolean {
    return !!traitsOf(this.#codec).allowsColumns;
  }

  /** Throws `UNENCODABLE` or `TOO_LARGE`. */
  encode(value: unknown): Uint8Array {
    let plain: Uint8Array;
    try {
      plain = this.#codec.encode(value, { maxBytes: this.maxBytes });
      if (!types.isUint8Array(plain)) throw new TypeError("encode() must return a Uint8Array");
    } catch (cause) {
      if (cause instanceof LastgoodError) throw cause;
      const message = `Cannot encode the value with ${this.#codec.name}: ${messageOf(cause)}`;
      throw new LastgoodError("UNENCODABLE", message, { cause });
    }
    this.checkPlainSize(plain.length);
    return plain;
  }

  /** Identifies encoded content. Taken before compression, whose output differs between runtimes. */
  async hash(plain: Uint8Array): Promise<string> {
    return this.#hashPrefix + (await digest("sha256", plain)).toString("base64url", 0, 18);
  }

  /** The same for a table, whose content is identified by its digest. */
  hashOfTable(digest: number, rows: number): string {
    return `${this.#hashPrefix}${digest.toString(36)}.${rows}`;
  }

  /** Whether content with this hash was stored the way we would store it. */
  recognizes(hash: string): boolean {
    return hash.startsWith(this.#hashPrefix);
  }

  override forParts(): Serializer {
    const maxBytes = this.maxBytes + PART_OVERHEAD_BYTES;
    return this.#forParts ??= new Serializer(this.#codec, maxBytes, this.scope);
  }

  async pack(plain: Uint8Array, key = "", options?: { compress: false }): Promise<Uint8Array> {
    this.checkPlainSize(plain.length);
    const [sign] = this.signers;
    const compression = options ? { id: 0, threshold: Infinity } : this.#compression;
    const envelope = { codec: this.#codec.name, ...await compress(plain, compression) };
    return wrap({ ...envelope, signature: sign?.(...this.signedParts(envelope, key)) });
  }

  /** For a getter, which cannot wait. It decompresses on the event loop. */
  unpackSync(stored: Uint8Array): unknown {
    const { codec, envelope } = this.check(stored, "");
    return decode(codec, decompressSync(envelope, zlib));
  }
}
