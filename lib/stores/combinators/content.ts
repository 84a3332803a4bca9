import { Buffer } from "node:buffer";
import { randomUUID } from "node:crypto";
import { sameBytes } from "../../base/buffer.ts";
import { checkInteger, checkOptions, refuse } from "../../base/check.ts";
import { parseDuration } from "../../base/duration.ts";
import { hasCode } from "../../base/errors.ts";
import { KeyedQueue } from "../../base/keyed_queue.ts";
import { ignore } from "../../base/wait.ts";
import { parsePath } from "../drivers/file.ts";
import { checkStore, type Store, type StoreOptions, type StoreSetOptions } from "../store.ts";
import { checkSize, chunksOfFile, type Content, piecesOf } from "./content_input.ts";
import {
  damaged,
  deleteParts,
  discardParts,
  formatManifest,
  type Manifest,
  manifestKey,
  PART_BYTES,
  readManifest,
  readParts,
  sha256,
  Upload,
} from "./content_parts.ts";

/** Bytes under their own SHA-256, in hex. Each way of reading fails with `DAMAGED` if they do not match it. */
export interface ContentStore {
  /** Resolves to the key. Content that is stored for longer keeps that longer life. */
  put(
    content: Uint8Array | Blob | AsyncIterable<Uint8Array>,
    options?: StoreSetOptions,
  ): Promise<string>;
  /** Puts the content of a file, and resolves to the key. */
  putFile(path: string | URL, options?: StoreSetOptions): Promise<string>;
  /** The whole content, in memory. */
  get(key: string, options?: StoreOptions): Promise<Uint8Array | undefined>;
  /** The content, a few megabytes at a time. Each piece is checked before you get it. */
  stream(key: string, options?: StoreOptions): Promise<ReadableStream<Uint8Array> | undefined>;
  /** Writes the content to `path`, whole or not at all. Resolves to false if there is none. */
  getFile(key: string, path: string | URL, options?: StoreOptions): Promise<boolean>;
  /** Succeeds whether or not the content is there. */
  delete(key: string, options?: StoreOptions): Promise<void>;
}

/** Options for {@linkcode contentStore}. */
export interface ContentStoreOptions {
  /** The largest content that may be put, or `Infinity`. Default 64 MiB. */
  maxBytes?: number;
}

/** Up to this size, content is one entry, which every release can read. */
const WHOLE_BYTES = 64 * 1024 * 1024;

/** Keeps content in `store`, addressed by its hash. Content of any size takes bounded memory. */
export function contentStore(store: Store, options: ContentStoreOptions = {}): ContentStore {
  checkStore("the store for content", store);
  checkOptions("contentStore()", options, ["maxBytes"]);
  const maxBytes = checkInteger("maxBytes", options.maxBytes ?? WHOLE_BYTES, 1);
  /** Of two puts at once, one with a short life could otherwise land last. */
  const writes = new KeyedQueue();

  async function put(content: Content, options: StoreSetOptions = {}): Promise<string> {
    if (options.ttlMs !== undefined) {
      options = { ...options, ttlMs: parseDuration("ttlMs", options.ttlMs) };
    }
    const held: Uint8Array[] = [];
    let upload: Upload | undefined;
    let key: string;
    try {
      for await (const piece of piecesOf(content, PART_BYTES, maxBytes, options.signal)) {
        held.push(piece);
        if (held.length > WHOLE_BYTES / PART_BYTES) upload ??= new Upload(store, options);
        while (upload && held.length > 0) await upload.add(held.shift()!);
      }
      if (!upload) {
        const bytes = Buffer.concat(held.splice(0));
        const key = await sha256(bytes);
        await writes.run(key, () => putWhole(store, key, bytes, options));
        return key;
      }
      key = upload.end();
    } catch (error) {
      if (upload) await discardParts(store, upload.manifest);
      throw error;
    }
    const { manifest } = upload;
    await writes.run(key, () => commit(store, key, manifest, options));
    return key;
  }

  async function open(given: string, options?: StoreOptions): Promise<Pieces | undefined> {
    const key = checkKey(given);
    const whole = await store.get(key, options);
    if (whole && await sha256(whole.value) === key) return [whole.value];
    const manifest = await readManifest(store, key, options);
    if (whole && !manifest) throw damaged(key, "it does not match its hash");
    return manifest && readParts(store, key, manifest, options);
  }

  return {
    put,
    async putFile(given, options) {
      const path = parsePath("a file", given);
      checkSize((await (await import("node:fs/promises")).stat(path)).size, maxBytes);
      return await put(chunksOfFile(path), options);
    },
    async get(key, options) {
      const pieces = await open(key, options);
      if (!pieces || Array.isArray(pieces)) return pieces?.[0];
      const all: Uint8Array[] = [];
      for await (const piece of pieces) all.push(piece);
      const { buffer, byteOffset, length } = Buffer.concat(all);
      return new Uint8Array(buffer, byteOffset, length);
    },
    async stream(key, options) {
      const pieces = await open(key, options);
      return pieces && streamOf(pieces);
    },
    async getFile(key, given, options) {
      const path = parsePath("a file", given);
      const pieces = await open(key, options);
      if (pieces) await writeWhole(path, pieces);
      return !!pieces;
    },
    async delete(given, options) {
      const key = checkKey(given);
      await store.delete(key, options);
      const manifest = await readManifest(store, key, options)
        .catch((error) => hasCode(error, "DAMAGED") ? null : Promise.reject(error));
      // The manifest goes last, since a second try needs it to find the parts.
      if (manifest) await deleteParts(store, manifest, options);
      if (manifest !== undefined) await store.delete(manifestKey(key), options);
    },
  };
}

type Pieces = [whole: Uint8Array] | AsyncGenerator<Uint8Array>;

function lastsAsLong(old: { ttlMs?: number }, wanted: { ttlMs?: number }): boolean {
  return (old.ttlMs ?? Infinity) >= (wanted.ttlMs ?? Infinity);
}

/** For a copy that cannot be read. Writing over it is safe if it is damaged, or if ours lasts for ever. */
function unlessItMayLastLonger({ ttlMs }: StoreSetOptions): (error: unknown) => undefined {
  return (error) => {
    if (Number.isFinite(ttlMs) && !hasCode(error, "DAMAGED")) throw error;
  };
}

async function putWhole(
  store: Store,
  key: string,
  bytes: Uint8Array,
  options: StoreSetOptions,
): Promise<void> {
  const read = (): ReturnType<Store["get"]> => store.get(key, { signal: options.signal });
  let old = await read().catch(ignore);
  if (!old && store.setIfAbsent && Number.isFinite(options.ttlMs)) {
    if (await store.setIfAbsent(key, bytes, options)) return;
    old = await read().catch(unlessItMayLastLonger(options));
  }
  if (!old || !lastsAsLong(old, options) || !sameBytes(old.value, bytes)) {
    await store.set(key, bytes, options);
  }
}

/** Makes an upload the content, unless a sound copy is there that lasts as long. The other one is deleted. */
async function commit(
  store: Store,
  key: string,
  manifest: Manifest,
  options: StoreSetOptions,
): Promise<void> {
  const { signal } = options;
  const bytes = formatManifest(manifest);
  // If a write of the manifest fails it may still have landed, so the parts stay.
  if (await store.setIfAbsent?.(manifestKey(key), bytes, options)) return;
  const old = await readManifest(store, key, { signal }).catch(unlessItMayLastLonger(options));
  // A write that was sent twice can meet itself.
  if (old?.upload === manifest.upload) return;
  if (old && lastsAsLong(old, options) && await isSound(readParts(store, key, old, { signal }))) {
    return await discardParts(store, manifest);
  }
  await store.set(manifestKey(key), bytes, options);
  if (old) await discardParts(store, old);
}

async function isSound(parts: AsyncGenerator<Uint8Array>): Promise<boolean> {
  try {
    while (!(await parts.next()).done);
    return true;
  } catch {
    return false;
  }
}

function streamOf(pieces: Pieces): ReadableStream<Uint8Array> {
  const iterator = Array.isArray(pieces) ? pieces.values() : pieces;
  return new ReadableStream({
    async pull(controller) {
      const { done, value } = await iterator.next();
      if (done) controller.close();
      else controller.enqueue(value);
    },
  });
}

async function writeWhole(path: string, pieces: Pieces): Promise<void> {
  const { open, rename, rm } = await import("node:fs/promises");
  const temporary = `${path}.${randomUUID().slice(0, 8)}.tmp`;
  const file = await open(temporary, "ax");
  try {
    try {
      for await (const piece of pieces) await file.appendFile(piece);
      await file.sync();
    } finally {
      await file.close();
    }
    await rename(temporary, path);
  } finally {
    await rm(temporary, { force: true });
  }
}

function checkKey(key: string): string {
  if (typeof key !== "string" || !/^[0-9a-f]{64}$/i.test(key)) {
    refuse("a content's key", key, "a SHA-256 in hex");
  }
  return key.toLowerCase();
}
