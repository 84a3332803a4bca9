import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";
import { asBuffer } from "../../base/buffer.ts";
import { LastgoodError } from "../../base/errors.ts";
import { encodeName } from "../../base/name.ts";
import type { StoreEntry } from "../store.ts";

/** What precedes the value in a file or an object. docs/stored-format.md has the layout. */
export interface FileHeader {
  /** As `encodeName` writes it. */
  readonly encodedKey: string;
  readonly expiresAt: number;
  readonly valueAt: number;
}

const MAGIC = "LGF1";
export const FIXED_BYTES = 16;
export const FILE_NAME = /^[0-9a-f]{64}\.lg$/;

/** A hash, so that any key is a safe, short name, even where the file system ignores case. */
export function fileNameOf(key: string): string {
  return `${createHash("sha256").update(encodeName(key)).digest("hex")}.lg`;
}

export function formatEntry(key: string, value: Uint8Array, ttlMs: number): Buffer {
  const encodedKey = encodeName(key);
  const header = Buffer.alloc(FIXED_BYTES + encodedKey.length);
  header.write(MAGIC, "latin1");
  header.writeDoubleBE(Date.now() + ttlMs, 4);
  header.writeUInt32BE(encodedKey.length, 12);
  header.write(encodedKey, FIXED_BYTES, "latin1");
  return Buffer.concat([header, value]);
}

export function parseEntry(key: string, file: Uint8Array): Required<StoreEntry> {
  const { encodedKey, expiresAt, valueAt } = parseHeader(file);
  if (encodedKey !== encodeName(key) || Number.isNaN(expiresAt)) throw notAnEntry();
  return { value: file.subarray(valueAt), ttlMs: expiresAt - Date.now() };
}

/** The header's length, from its first {@linkcode FIXED_BYTES} bytes. */
export function headerLength(start: Uint8Array): number {
  const bytes = asBuffer(start);
  if (bytes.length < FIXED_BYTES || bytes.toString("latin1", 0, 4) !== MAGIC) throw notAnEntry();
  return FIXED_BYTES + bytes.readUInt32BE(12);
}

/** From the first {@linkcode FIXED_BYTES} bytes. */
export function hasExpired(start: Uint8Array): boolean {
  return asBuffer(start).toString("latin1", 0, 4) === MAGIC && start.length >= FIXED_BYTES &&
    asBuffer(start).readDoubleBE(4) <= Date.now();
}

export function parseHeader(file: Uint8Array): FileHeader {
  const valueAt = headerLength(file);
  if (valueAt > file.length) throw notAnEntry();
  const bytes = asBuffer(file);
  const encodedKey = bytes.toString("latin1", FIXED_BYTES, valueAt);
  return { encodedKey, expiresAt: bytes.readDoubleBE(4), valueAt };
}

function notAnEntry(): LastgoodError {
  return new LastgoodError("DAMAGED", "Cannot read the stored entry: its header is damaged");
}
