import type { Buffer } from "node:buffer";
import yauzl, { type Entry, type ZipFile } from "yauzl";
import { crc32 } from "node:zlib";
import { show } from "../base/text.ts";
import { type Chunks, inSlices, type Limit, pastLimit } from "./chunks.ts";
import { decompress } from "./decompress.ts";

const METHODS = { stored: 0, deflated: 8 };
/** Folders, and what macOS and Windows add to an archive. */
const NO_CONTENT = /\/$|^__MACOSX\/|(^|\/)(\.DS_Store|Thumbs\.db)$/;
const MAX_NAMES_SHOWN = 10;

/** The content of one file of the archive. yauzl finds it, but checks no CRC, so we read it ourselves. */
export async function* readZip(archive: Buffer, name: string | undefined, limit: Limit): Chunks {
  const damaged = (cause?: unknown): never => {
    throw new Error("the zip file is cut short or damaged", { cause });
  };
  const zip = await yauzl.fromBufferPromise(archive, { lazyEntries: true }).catch(damaged);
  const entry = choose(await entriesOf(zip).catch(damaged), name);
  const { compressionMethod: method, compressedSize, uncompressedSize } = entry;
  if (entry.isEncrypted()) throw new Error("the zip file is encrypted");
  if (!Object.values(METHODS).includes(method)) {
    throw new Error(`the zip file uses compression method ${method}. Only deflate can be read`);
  }
  if (uncompressedSize > limit.bytes) throw pastLimit(limit);

  const { fileDataStart: from } = await zip.readLocalFileHeaderPromise(entry, { minimal: true })
    .catch(damaged);
  const stored = inSlices([archive.subarray(from, from + compressedSize)]);
  let [length, crc] = [0, 0];
  for await (
    const chunk of method === METHODS.stored ? stored : decompress(stored, "deflate-raw")
  ) {
    if ((length += chunk.length) > uncompressedSize) damaged();
    crc = crc32(chunk, crc);
    yield chunk;
  }
  if (length !== uncompressedSize || crc !== entry.crc32) {
    throw new Error("the zip file is damaged: its content fails its checksum");
  }
}

async function entriesOf(zip: ZipFile): Promise<Entry[]> {
  const entries: Entry[] = [];
  for await (const entry of zip.eachEntry()) entries.push(entry);
  return entries.filter(({ fileName }) => !NO_CONTENT.test(fileName));
}

/** A name with no folder also matches in any folder, since that is often named after a date. */
function choose(entries: Entry[], name: string | undefined): Entry {
  const wanted = name?.normalize();
  const exact = entries.filter(({ fileName }) => !wanted || fileName.normalize() === wanted);
  const found = exact.length > 0
    ? exact
    : entries.filter(({ fileName }) => fileName.normalize().endsWith(`/${wanted}`));
  if (found.length === 1) return found[0];
  if (entries.length === 0) throw new Error("the zip file is empty");
  if (entries.some(({ fileName }) => fileName === "xl/workbook.xml")) {
    throw new Error("this is an Excel workbook. Save it as CSV, or read it with your own parse");
  }
  const names = entries.slice(0, MAX_NAMES_SHOWN).map(({ fileName }) => show(fileName)).join(", ") +
    (entries.length > MAX_NAMES_SHOWN ? " and more" : "");
  const problem = name === undefined
    ? "several files"
    : `${found.length > 1 ? "several files" : "no file"} named ${show(name)}`;
  throw new Error(`the zip file has ${problem}. Give the option entry, as one of ${names}`);
}
