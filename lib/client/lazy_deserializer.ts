import { textOf } from "../base/bytes.ts";
import { loadModule } from "../base/lazy.ts";
import {
  Deserializer,
  DIRECT_BYTES,
  type Opened,
  PART_OVERHEAD_BYTES,
} from "../codec/deserializer.ts";
import type { Decoding } from "../codec/traits.ts";
import { MAX_VALUE_BYTES } from "./transport.ts";

/** The default codec, for bytes that are known to be plain JSON. */
const PLAIN: Decoding = { name: "superjson", decode: (bytes) => JSON.parse(textOf(bytes)) };
/** Whatever is more than plain JSON begins with this, also as a row in the middle of a part. */
const RICH = "$".charCodeAt(0);

/** Loads the whole default codec only for a value that needs it, so that a page of small JSON values does not. */
export class LazyDeserializer extends Deserializer {
  readonly #codec: Decoding | undefined;
  readonly #scope: () => string;

  /** `scope` is asked at each use, since it is the feed that names the namespace. */
  constructor(codec: Decoding | undefined, scope: () => string, maxBytes = MAX_VALUE_BYTES) {
    super(codec ?? PLAIN, PLAIN, maxBytes);
    this.#codec = codec;
    this.#scope = scope;
  }

  override forParts(): Deserializer {
    return new LazyDeserializer(this.#codec, this.#scope, this.maxBytes + PART_OVERHEAD_BYTES);
  }

  override async open(stored: Uint8Array, key?: string): Promise<Opened> {
    this.scope = this.#scope();
    const { codec, plain } = await super.open(stored, key);
    // A part has a key, and is never decoded in one piece.
    const isPlain = !plain.includes(RICH) && (!!key || plain.length <= DIRECT_BYTES);
    if (codec !== PLAIN || isPlain) return { codec, plain };
    const { defaultDecoding } = await loadModule(import("../codec/superjson/decoder.ts"));
    return { codec: defaultDecoding, plain };
  }
}
