import { Duplex } from "node:stream";
import { createBrotliDecompress, createGunzip, createInflate, createInflateRaw } from "node:zlib";
import { type Chunks, inSlices } from "./chunks.ts";

export type Compression = "gzip" | "deflate" | "deflate-raw" | "brotli" | "zstd";

/** A gzip ends with the top byte of its length, which well below 160 MiB cannot be that of a newline. */
const MAX_PLAIN_TRAILER = 100e6;
const OPTIONS = { chunkSize: 65_536 };

/** Fails unless the data is whole and, where it has a checksum, that is right. */
export async function* decompress(chunks: Chunks, kind: Compression): Chunks {
  const stream = streamFor(kind);
  let sourceError: unknown;
  let length = 0;
  const input = kind === "gzip"
    ? withoutLastNewline(chunks, () => length < MAX_PLAIN_TRAILER)
    : chunks;
  // It may outlive this generator by one read of the source, which it then closes.
  feed(input, stream).catch((error) => stream.destroy(sourceError = error));
  try {
    for await (const chunk of stream) {
      length += chunk.length;
      yield chunk;
    }
  } catch (error) {
    throw sourceError ?? new Error(`the ${kind} data is cut short or damaged`, { cause: error });
  } finally {
    stream.destroy();
  }
}

/** Server scripts often print one after the data, and zlib takes it for the start of a second member. */
async function* withoutLastNewline(chunks: Chunks, mayDrop: () => boolean): Chunks {
  let held: Uint8Array[] = [];
  for await (const chunk of chunks) {
    const end = chunk.findLastIndex((byte) => byte !== 10 && byte !== 13) + 1;
    if (end > 0 || held.length > 8) {
      yield* [...held, chunk.subarray(0, end)];
      held = [];
    }
    if (end < chunk.length) held.push(chunk.subarray(end));
  }
  if (!mayDrop()) yield* held;
}

async function feed(chunks: Chunks, stream: Duplex): Promise<void> {
  for await (const chunk of inSlices(chunks)) {
    if (stream.destroyed) return;
    await new Promise<unknown>((resolve) => {
      const closed = (): void => resolve(undefined);
      stream.once("close", closed).write(chunk, () => resolve(stream.off("close", closed)));
    });
  }
  stream.end();
}

function streamFor(kind: Compression): Duplex {
  if (kind === "gzip") return createGunzip(OPTIONS);
  if (kind === "deflate") return createInflate(OPTIONS);
  if (kind === "deflate-raw") return createInflateRaw(OPTIONS);
  // Deno's node:zlib takes cut Brotli for whole, and its DecompressionStream does not.
  if (kind === "brotli" && !("Deno" in globalThis)) return createBrotliDecompress(OPTIONS);
  try {
    return Duplex.fromWeb(new DecompressionStream(kind as "gzip") as never);
  } catch {
    throw new Error(`the content is compressed with ${kind}, which this runtime cannot read`);
  }
}

export function isGzip(start: Uint8Array): boolean {
  return start[0] === 0x1f && start[1] === 0x8b;
}
