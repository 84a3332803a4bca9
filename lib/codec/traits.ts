import type { Codec } from "./codec.ts";
import type { ClassTable } from "./superjson/boxes.ts";

/** The half of a codec that readers need. */
export type Decoding = Pick<Codec, "name" | "decode">;

export type Signer = (...parts: (string | Uint8Array)[]) => Uint8Array;

export interface Compression {
  /** As in the header. */
  readonly id: number;
  readonly threshold: number;
  readonly level?: number;
}

/** What lastgood's own codecs can do beyond the public `Codec` interface. */
export interface Traits {
  readonly classes?: ClassTable;
  /** Like `decode`, but lets the event loop run meanwhile. It can freeze as it goes, which is cheaper. */
  readonly decodeInSlices?: (bytes: Uint8Array, freeze: boolean) => Promise<unknown>;
  /** It can encode any part of what it encodes, and hides nothing. So a packed table may store columns instead. */
  readonly allowsColumns?: true;
  readonly compression?: Compression;
  /** The first signs, and each of them is accepted. */
  readonly signers?: readonly Signer[];
}

/** Beside the codec, not on it, so that logging a codec shows no secret. */
const traits = new WeakMap<Decoding, Traits>();

export function withTraits<C extends Decoding>(codec: C, given: Traits): C {
  traits.set(codec, given);
  return codec;
}

export function traitsOf(codec: Decoding): Traits {
  return traits.get(codec) ?? {};
}
