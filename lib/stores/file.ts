import { Buffer } from "node:buffer";
import { randomUUID } from "node:crypto";
import { mkdir, open, readdir, readFile, rename, rm, stat } from "node:fs/promises";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { refuse } from "../check.ts";
import { encodeName } from "../name.ts";
import { ignore } from "../wait.ts";
import { storeOf } from "./driver.ts";
import {
  FILE_NAME,
  type FileHeader,
  fileNameOf,
  formatEntry,
  headerLength,
  parseEntry,
  parseHeader,
} from "./entry_file.ts";
import { Purger } from "./purger.ts";
import type { ClosableStore } from "./store.ts";

const TEMPORARY_NAME = /^[0-9a-f-]{36}\.lg-tmp$/;
/** A temporary file this old belongs to a process that died while writing. */
const ORPHAN_AGE_MS = 10 * 60_000;

/**
 * A store with one file per key in `directory`, which is created at the first write. Writes are
 * atomic, and several processes may share the directory.
 */
export function fileStore(directory: string | URL): ClosableStore {
  const root = parsePath("the directory of a file store", directory);
  const pathOf = (key: string): string => join(root, fileNameOf(key));
  const list = async (pattern: RegExp): Promise<string[]> =>
    (await readdir(root).catch(unlessMissing) ?? []).filter((name) => pattern.test(name)).map((
      name,
    ) => join(root, name));

  async function removeIf(matches: (header: FileHeader) => boolean): Promise<void> {
    for (const path of await list(FILE_NAME)) {
      const header = await readHeader(path).catch(ignore);
      if (header && matches(header)) await rm(path, { force: true });
    }
  }

  // A write that lands between our reading a header and deleting its file is lost, which is a miss.
  const purger = new Purger(async () => {
    await removeIf(({ expiresAt }) => expiresAt <= Date.now());
    for (const path of await list(TEMPORARY_NAME)) {
      const file = await stat(path).catch(unlessMissing);
      if (file && file.mtimeMs < Date.now() - ORPHAN_AGE_MS) await rm(path, { force: true });
    }
  });

  return storeOf("the file store", {
    async get(key) {
      const file = await readFile(pathOf(key)).catch(unlessMissing);
      const entry = file && parseEntry(key, file);
      if (entry && entry.ttlMs <= 0) purger.wrote(0);
      return entry;
    },

    async set(key, value, ttlMs, signal) {
      const content = formatEntry(key, value, ttlMs);
      const temporary = join(root, `${randomUUID()}.lg-tmp`);
      await mkdir(root, { recursive: true });
      try {
        await writeDurably(temporary, content);
        signal?.throwIfAborted();
        await rename(temporary, pathOf(key));
      } catch (error) {
        await rm(temporary, { force: true }).catch(ignore);
        throw error;
      }
      purger.wrote(ttlMs);
    },

    delete: (key) => rm(pathOf(key), { force: true }),
    clear: (prefix) => removeIf(({ encodedKey }) => encodedKey.startsWith(encodeName(prefix))),

    async size() {
      let bytes = 0;
      for (const path of await list(FILE_NAME)) {
        bytes += (await stat(path).catch(unlessMissing))?.size ?? 0;
      }
      return bytes;
    },

    close: () => purger.close(),
  });
}

export function parsePath(option: string, path: string | URL): string {
  if (path instanceof URL) return fileURLToPath(path);
  if (typeof path !== "string" || path === "" || path.includes("\0")) {
    refuse(option, path, "a path");
  }
  return resolve(path);
}

async function readHeader(path: string): Promise<FileHeader> {
  const file = await open(path);
  try {
    const read = async (length: number): Promise<Uint8Array> => {
      const { buffer, bytesRead } = await file.read(Buffer.alloc(length), 0, length, 0);
      return buffer.subarray(0, bytesRead);
    };
    const start = await read(1024);
    const length = headerLength(start);
    return parseHeader(
      length <= start.length ? start : await read(Math.min(length, (await file.stat()).size)),
    );
  } finally {
    await file.close();
  }
}

/** Without the sync, a power cut after the rename could leave the name on an empty file. */
async function writeDurably(path: string, content: Uint8Array): Promise<void> {
  const file = await open(path, "wx");
  try {
    await file.writeFile(content);
    await file.sync();
  } finally {
    await file.close();
  }
}

function unlessMissing(error: { code?: string }): undefined {
  if (error.code !== "ENOENT") throw error;
}
