import { type Chunks, collect, type Limit, limited, peek } from "./chunks.ts";
import { decompress, isGzip } from "./decompress.ts";

/** An archive of a small file is larger than the file. */
const OVERHEAD_BYTES = 65_536;
const ZIP_STARTS = ["504b0304", "504b0506"];

/** The content of a gzip or zip file, told by its first bytes. Any other file is given as it is. */
export async function* unpack(chunks: Chunks, limit: Limit, entry: string | undefined): Chunks {
  const { start, all } = await peek(limited(chunks, limit, OVERHEAD_BYTES), 4);
  if (ZIP_STARTS.includes(start.toString("hex", 0, 4))) {
    // A zip lists its files at its end, so the archive is held whole. Its content still streams.
    const [archive, { readZip }] = await Promise.all([collect(all), import("./zip.ts")]);
    return yield* limited(readZip(archive, entry, limit), limit);
  }
  for await (const chunk of limited(isGzip(start) ? decompress(all, "gzip") : all, limit)) {
    if (entry !== undefined) throw new Error("the option entry is given, but this is no zip file");
    yield chunk;
  }
}
