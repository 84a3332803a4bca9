import { Buffer } from "node:buffer";
import { randomUUID } from "node:crypto";
import { mkdir, open, readdir, readFile, rename, rm, stat } from "node:fs/promises";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { refuse } from "../check.ts";
import { ignore } from "../wait.ts";
import { fileNameOf, formatHeader, parseHeader } from "./entry_file.ts";
import type { Store } from "./store.ts";

const TEMPORARY_NAME = /^[0-9a-f-]{36}\.lg-tmp$/;
/** A temporary file this old belongs to a process that died while writing. */
const ORPHAN_AGE_MS = 10 * 60_000;

/**
 * A store with one file per key in `directory`, which is created at the first write. Writes are
 * atomic, and several processes may share the directory.
 */
export function fileStore(directory: string | URL): Store {
  if (!(directory instanceof URL) && (typeof directory !== "string" || directory === "")) {
    refuse("the directory of a file store", directory, "a path");
  }
  const root = directory instanceof URL ? fileURLToPath(directory) : resolve(directory);
  const pathOf = (key: string): string => join(root, fileNameOf(key));
  let sweepAt = 0;

  async function sweep(): Promise<void> {
    for (const name of await readdir(root)) {
      if (!TEMPORARY_NAME.test(name)) continue;
      const file = await stat(join(root, name)).catch(unlessMissing);
      if (file && file.mtimeMs < Date.now() - ORPHAN_AGE_MS) {
        await rm(join(root, name), { force: true });
      }
    }
  }

  return {
    async get(key) {
      const file = await readFile(pathOf(key)).catch(unlessMissing);
      if (!file) return undefined;
      const { expiresAt, valueAt } = parseHeader(file);
      const ttlMs = expiresAt - Date.now();
      if (ttlMs <= 0) return undefined;
      const value = new Uint8Array(file.buffer, file.byteOffset + valueAt, file.length - valueAt);
      return ttlMs === Infinity ? { value } : { value, ttlMs };
    },

    async set(key, value, { ttlMs = Infinity, signal } = {}) {
      const content = Buffer.concat([formatHeader(key, Date.now() + ttlMs), value]);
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
      if (Date.now() < sweepAt) return;
      sweepAt = Date.now() + ORPHAN_AGE_MS;
      await sweep().catch(ignore);
    },

    delete: (key) => rm(pathOf(key), { force: true }),
  };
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
