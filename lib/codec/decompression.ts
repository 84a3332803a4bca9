import type { Duplex } from "node:stream";
import { allocate } from "../base/bytes.ts";
import { Pacer } from "../base/pacer.ts";
import { nodeModule } from "../base/platform.ts";
import { damaged, type Envelope, unsupported } from "./envelope.ts";

/** The header's number for no compression. */
export const NONE = 0;
/** In the order of their numbers in the header, from 1. `whole` and `stream` name zlib's functions. */
const ALGORITHMS = [
  { name: "deflate", whole: "inflateRaw", stream: "createInflateRaw", web: "deflate-raw" },
  { name: "zstd", whole: "zstdDecompress", stream: "createZstdDecompress" },
];
/** Up to this size, decompressing takes a few milliseconds. */
const WHOLE_BYTES = 1024 * 1024;
const INPUT_SLICE_BYTES = 64 * 1024;

const zlib = nodeModule("node:zlib");

/** Each chunk is a trip to the thread pool and back, and the default of 16 KiB makes many. */
export const chunkSizeFor = (length: number): number =>
  Math.min(Math.max(length, 1024), 1024 * 1024);

/** Never yields more than the header declared, whatever the body would expand to. */
export function decompress(envelope: Envelope): Uint8Array | Promise<Uint8Array> {
  if (envelope.compression === NONE) return checked(envelope, envelope.body);
  const { whole } = algorithmOf(envelope, zlib);
  if (!zlib || envelope.length > WHOLE_BYTES) return decompressInSlices(envelope);
  return new Promise<Uint8Array | undefined>((resolve) => {
    const done = (_error: Error | null, plain?: Uint8Array): void => resolve(plain);
    Reflect.get(zlib, whole)(envelope.body, optionsFor(envelope), done);
  }).then((plain) => checked(envelope, plain));
}

/** Only Node's zlib can do this, so the caller supplies it. */
export function decompressSync(envelope: Envelope, zlib: object): Uint8Array {
  if (envelope.compression === NONE) return checked(envelope, envelope.body);
  const { whole } = algorithmOf(envelope, zlib);
  try {
    const plain = Reflect.get(zlib, `${whole}Sync`)(envelope.body, optionsFor(envelope));
    return checked(envelope, plain);
  } catch {
    return checked(envelope);
  }
}

/** Deno runs zlib on the event loop, even when it is called with a callback. */
async function decompressInSlices(envelope: Envelope): Promise<Uint8Array> {
  const { length, body } = envelope;
  const { stream, web } = algorithmOf(envelope, zlib);
  const plain = allocate(length);
  let filled = 0;
  const pacer = new Pacer();

  async function* slices(): AsyncGenerator<Uint8Array> {
    for (let at = 0; at < body.length; at += INPUT_SLICE_BYTES) {
      yield body.subarray(at, at + INPUT_SLICE_BYTES);
      if (pacer.isDue) await pacer.pause();
    }
  }

  async function write(chunk: Uint8Array): Promise<void> {
    // Throws if the body expands past its header.
    plain.set(chunk, filled);
    filled += chunk.length;
    if (pacer.isDue) await pacer.pause();
  }

  try {
    if (zlib) {
      const inflater: Duplex = Reflect.get(zlib, stream)({ chunkSize: 4 * INPUT_SLICE_BYTES });
      await nodeModule("node:stream/promises")!.pipeline(slices, inflater, async (chunks) => {
        for await (const chunk of chunks) await write(chunk);
      });
    } else {
      await new Blob([body as Uint8Array<ArrayBuffer>]).stream()
        .pipeThrough(new DecompressionStream(web as "deflate-raw"))
        .pipeTo(new WritableStream({ write }));
    }
  } catch {
    return checked(envelope);
  }
  return checked(envelope, plain.subarray(0, filled));
}

function algorithmOf({ compression }: Envelope, zlib?: object): typeof ALGORITHMS[number] {
  const algorithm = ALGORITHMS[compression - 1];
  if (algorithm && (zlib ? Reflect.get(zlib, algorithm.whole) : algorithm.web)) return algorithm;
  throw unsupported(`the compression ${algorithm?.name ?? compression}`);
}

function optionsFor({ length }: Envelope): object {
  return { maxOutputLength: Math.max(length, 1), chunkSize: chunkSizeFor(length) };
}

function checked({ length }: Envelope, plain?: Uint8Array): Uint8Array {
  if (plain?.length !== length) throw damaged("their body does not match their header");
  return plain;
}
