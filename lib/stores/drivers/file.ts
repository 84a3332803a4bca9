import { Buffer } from "node:buffer";
import type { FileHandle } from "node:fs/promises";
import { dirname, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { checkOptions, refuse } from "../../base/check.ts";
import { once } from "../../base/wait.ts";
import { type ClosableStore, HAS, type KnowsKeys } from "../store.ts";
import { type Directory, directoryStore } from "./directory.ts";
import { fileNameOf } from "./entry_file.ts";

/** Imported late: on Deno it would add a tenth to the start of every reader. */
const files = once(() => import("node:fs/promises"));

/** Options for {@linkcode fileStore}. */
export interface FileStoreOptions {
  /** The permissions of its files, such as `0o600`. A directory that it creates gets the same, and can be entered. Default: as the umask says. */
  mode?: number;
}

/**
 * A store with one file per key in `directory`, which is created at the first write. Writes are
 * atomic, and several processes may share the directory.
 */
export function fileStore(directory: string | URL, options?: FileStoreOptions): ClosableStore;
/** The same, as `directories.map(fileStore)` calls it. */
export function fileStore(directory: string | URL, index: number, all: unknown): ClosableStore;
export function fileStore(directory: string | URL, options: unknown = {}): ClosableStore {
  const mode = arguments.length > 2 ? undefined : parseMode(options as FileStoreOptions);
  const root = parsePath("the directory of a file store", directory);
  const at = (name: string): string => join(root, name);

  const stat: Directory["stat"] = async (name) =>
    await (await files()).stat(at(name)).catch(unlessMissing);
  const has: KnowsKeys[typeof HAS] = async (key) => !!await stat(fileNameOf(key));

  const store = directoryStore("the file store", {
    list: async () => await (await files()).readdir(root).catch(unlessMissing),
    stat,
    read: async (name) => await (await files()).readFile(at(name)).catch(unlessMissing),
    readStart: (name, length) =>
      withFile(at(name), "r", async (file) => {
        const { buffer, bytesRead } = await file.read(Buffer.alloc(length), 0, length, 0);
        return buffer.subarray(0, bytesRead);
      }),
    async write(name, content) {
      await makeDirectory(root, mode);
      await withFile(at(name), "wx", async (file) => {
        // Opening took the umask away from the mode.
        if (mode) await file.chmod(mode);
        await file.writeFile(content);
        // Without this, a power cut after the rename could leave the name on an empty file.
        await file.sync();
      }, mode);
    },
    rename: async (from, to) => await (await files()).rename(at(from), at(to)),
    remove: async (name) => await (await files()).rm(at(name), { force: true }),
  });
  // Not enumerable, so that a copy with another `get` is not taken for the folder.
  return Object.defineProperty(store, HAS, { value: has });
}

function parseMode(options: FileStoreOptions): number | undefined {
  checkOptions("fileStore()", options, ["mode"]);
  const { mode } = options;
  if (mode === undefined) return undefined;
  // These come from a decimal number by mistake: 400 is 0o620, and 440 is 0o670.
  const isOdd = (mode & 0o222) << 1 & ~mode || (mode & 0o011 && !(mode & 0o100));
  if (!Number.isInteger(mode) || mode < 0o600 || mode > 0o777 || isOdd) {
    refuse("mode", mode, "one that lets the owner read and write, written in octal, such as 0o600");
  }
  return mode;
}

async function makeDirectory(path: string, fileMode: number | undefined): Promise<void> {
  const { chmod, mkdir, stat } = await files();
  if (!fileMode) return void await mkdir(path, { recursive: true });
  if (await stat(path).catch(unlessMissing)) return;
  await makeDirectory(dirname(path), fileMode);
  const mode = fileMode | (fileMode & 0o444) >> 2;
  try {
    await mkdir(path, { mode });
  } catch (error) {
    if ((error as { code?: string }).code === "EEXIST") return;
    throw error;
  }
  // Creating it took the umask away from the mode. A setgid bit from its parent must stay.
  await chmod(path, mode | (await stat(path)).mode & 0o2000);
}

export function parsePath(option: string, path: string | URL): string {
  if (path instanceof URL) return fileURLToPath(path);
  if (typeof path !== "string" || path === "" || path.includes("\0")) {
    refuse(option, path, "a path");
  }
  return resolve(path);
}

async function withFile<T>(
  path: string,
  flags: string,
  use: (file: FileHandle) => Promise<T>,
  mode?: number,
): Promise<T> {
  const file = await (await files()).open(path, flags, mode);
  try {
    return await use(file);
  } finally {
    await file.close();
  }
}

function unlessMissing(error: { code?: string }): undefined {
  if (error.code !== "ENOENT") throw error;
}
