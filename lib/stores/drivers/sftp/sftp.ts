import { Buffer } from "node:buffer";
import { posix } from "node:path";
import { types } from "node:util";
import { asBuffer } from "../../../base/buffer.ts";
import { checkInteger, checkOptions, refuse } from "../../../base/check.ts";
import { concurrently } from "../../../base/concurrently.ts";
import { messageOf } from "../../../base/errors.ts";
import type { ClosableStore } from "../../store.ts";
import { directoryStore } from "../directory.ts";
import { Connection, type Request } from "./connection.ts";
import { parseHostKeys } from "./host_key.ts";

/** Options for {@linkcode sftpStore}. */
export interface SftpStoreOptions {
  /** A name or an address, without the port. */
  host: string;
  /** Default 22. */
  port?: number;
  /** The account to log in as. */
  username: string;
  /** The content of a key file, not its path. Give this or `password`. */
  privateKey?: string | Uint8Array;
  /** For an encrypted `privateKey`. */
  passphrase?: string;
  /** Give this or `privateKey`. */
  password?: string;
  /**
   * The server's public key as `ssh-keyscan` prints it, or its `SHA256:` fingerprint, or several of
   * these. `"insecure: accept any"` skips the check, and lets anyone on the way pose as the server.
   */
  hostKey: string | readonly string[];
  /** Created at the first write. Default: the one that the login starts in. */
  directory?: string;
}

const LOGIN = ["host", "port", "username", "privateKey", "passphrase", "password"];
const NO_SUCH_FILE = 2;
/** The size of a request that every server must take. */
const BLOCK_BYTES = 32_000;
const BLOCKS_AT_ONCE = 64;

/** A store on an SFTP server, in the files that `fileStore` would write. Needs the package ssh2. */
export function sftpStore(options: SftpStoreOptions): ClosableStore {
  checkOptions("sftpStore()", options, [...LOGIN, "hostKey", "directory"]);
  const { hostKey, directory = ".", port = 22, privateKey, ...login } = options;
  for (
    const [option, text] of Object.entries({
      host: login.host,
      username: login.username,
      directory,
    })
  ) {
    if (typeof text !== "string" || !/^[^\0]+$/.test(text)) refuse(option, text, "non-empty text");
  }
  const key = types.isUint8Array(privateKey) ? asBuffer(privateKey) : privateKey;
  if (!key && typeof login.password !== "string") {
    throw new TypeError("Cannot use SFTP without a privateKey or a password");
  }
  if (typeof key === "string" && key && !key.includes("\n") && !key.includes("PRIVATE KEY")) {
    throw new TypeError("Cannot use this privateKey: expected a key file's content, not its path");
  }
  // SFTP does not expand a tilde, and starts in the home.
  const folder = directory.replace(/^~(?=\/|$)/, ".");
  const connection = new Connection(
    { ...login, port: checkInteger("port", port, 1, 65_535), privateKey: key },
    parseHostKeys(hostKey),
  );
  const at = (name: string): string => posix.join(folder, name);
  const ask: Request = (method, ...args) => connection.use((request) => request(method, ...args));
  const read = (name: string, length: number): Promise<Uint8Array> =>
    connection.use((request) => readFile(request, at(name), length));

  return directoryStore("SFTP", {
    list: () =>
      ask<{ filename: string }[]>("readdir", folder)
        .then((files) => files.map(({ filename }) => filename), unlessMissing),
    stat: (name) =>
      ask<{ size: number; mtime: number }>("stat", at(name))
        .then(({ size, mtime }) => ({ size, mtimeMs: mtime * 1000 }), unlessMissing),
    read: (name) => read(name, Infinity).catch(unlessMissing),
    readStart: read,
    write: (name, content) =>
      connection.use((request) =>
        writeFile(request, at(name), content).catch(async (error) => {
          unlessMissing(error);
          await makeDirectory(request, folder);
          await writeFile(request, at(name), content);
        })
      ),
    rename: (from, to) =>
      ask("ext_openssh_rename", at(from), at(to)).catch((error) => {
        if (!isUnsupported(error)) throw error;
        // Deleting the old file first would leave a moment with no entry.
        return ask("rename", at(from), at(to)).catch((cause) => {
          throw new Error("the server lacks posix-rename, so it cannot replace a file", { cause });
        });
      }),
    remove: (name) => ask("unlink", at(name)).catch(unlessMissing),
    close: () => connection.close(),
  });
}

function readFile(request: Request, path: string, maxLength: number): Promise<Uint8Array> {
  return withFile(request, path, "r", async (file) => {
    const { size } = await request<{ size: number }>("fstat", file);
    const content = Buffer.alloc(Math.min(size, maxLength));
    await inBlocks(content.length, async (at, end) => {
      while (at < end) {
        const length = await request<number>("read", file, content, at, end - at, at);
        if (length === 0) throw new Error("a file was cut short as it was read");
        at += length;
      }
    });
    return content;
  });
}

function writeFile(request: Request, path: string, content: Uint8Array): Promise<void> {
  return withFile(request, path, "w", async (file) => {
    await inBlocks(
      content.length,
      (at, end) => request("write", file, asBuffer(content), at, end - at, at),
    );
    await request("ext_openssh_fsync", file).catch((error) =>
      isUnsupported(error) || Promise.reject(error)
    );
  });
}

/** Many requests at once, or a transfer would cost a round trip for each block. */
async function inBlocks(
  length: number,
  transfer: (at: number, end: number) => Promise<void>,
): Promise<void> {
  await concurrently(
    Math.ceil(length / BLOCK_BYTES),
    BLOCKS_AT_ONCE,
    (index) => transfer(index * BLOCK_BYTES, Math.min(length, (index + 1) * BLOCK_BYTES)),
  );
}

async function withFile<T>(
  request: Request,
  path: string,
  flags: string,
  use: (file: Uint8Array) => Promise<T>,
): Promise<T> {
  const file = await request<Uint8Array>("open", path, flags);
  try {
    return await use(file);
  } finally {
    await request("close", file);
  }
}

async function makeDirectory(request: Request, path: string): Promise<void> {
  const exists = (): Promise<unknown> => request("stat", path).then(() => true, unlessMissing);
  if (await exists()) return;
  if (posix.dirname(path) !== path) await makeDirectory(request, posix.dirname(path));
  // Another process may have made it meanwhile.
  await request("mkdir", path).catch(async (error) => await exists() || Promise.reject(error));
}

function isUnsupported(error: unknown): boolean {
  return messageOf(error).includes("does not support this extended request");
}

function unlessMissing(error: { code?: unknown }): undefined {
  if (error.code !== NO_SUCH_FILE) throw error;
}
