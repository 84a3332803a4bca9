// Bytes on any runtime. Each function uses Node's Buffer where there is one, since that is faster.
import type { Buffer } from "node:buffer";
import { NodeBuffer } from "./platform.ts";

const NEWLINE = 10;

/** The same memory, as a Buffer where there is one. A user's codec may count on being given that. */
export function asNativeBytes(bytes: Uint8Array): Uint8Array {
  return NodeBuffer ? withBufferMethods(bytes) : bytes;
}

function withBufferMethods(bytes: Uint8Array): Buffer {
  return NodeBuffer!.isBuffer(bytes)
    ? bytes
    : NodeBuffer!.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

/** Decodes UTF-8. A byte-order mark is kept. */
export function textOf(bytes: Uint8Array): string {
  return NodeBuffer
    ? withBufferMethods(bytes).toString()
    : new TextDecoder("utf-8", { ignoreBOM: true }).decode(bytes);
}

/** Encodes as UTF-8. */
export function bytesOf(text: string): Uint8Array {
  return NodeBuffer?.from(text) ?? new TextEncoder().encode(text);
}

export function bytesOfBase64(text: string): Uint8Array {
  return NodeBuffer?.from(text, "base64") ?? Uint8Array.from(atob(text), (c) => c.charCodeAt(0));
}

/** The caller must fill all of it. */
export function allocate(length: number): Uint8Array {
  return NodeBuffer?.allocUnsafe(length) ?? new Uint8Array(length);
}

/** The index at which `wanted` first occurs, or -1. */
export function indexOfBytes(bytes: Uint8Array, wanted: Uint8Array): number {
  return NodeBuffer
    ? withBufferMethods(bytes).indexOf(wanted)
    : bytes.findIndex((_, at) => wanted.every((byte, i) => bytes[at + i] === byte));
}

/** Splits at the first newline. Without one, all of it is the line. */
export function splitLine(bytes: Uint8Array): [line: Uint8Array, rest: Uint8Array] {
  const end = bytes.indexOf(NEWLINE);
  if (end === -1) return [bytes, bytes.subarray(0, 0)];
  return [bytes.subarray(0, end), bytes.subarray(end + 1)];
}

/** The reverse of `splitLine`. */
export function joinLine(line: Uint8Array, rest: Uint8Array = new Uint8Array()): Uint8Array {
  const bytes = allocate(line.length + 1 + rest.length);
  bytes.set(line);
  bytes[line.length] = NEWLINE;
  bytes.set(rest, line.length + 1);
  return bytes;
}
