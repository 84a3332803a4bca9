import type { TableKey } from "./table.ts";

/** Hashes have 52 bits, so that the sum of two is still exact as a number. */
const MODULUS = 2 ** 52;

/**
 * Tells rows apart by key and encoded content. It is part of the stored format. It guards against
 * accidents, not forgery, and is several times cheaper than a call into node:crypto for each row.
 */
export function rowHash(key: TableKey, bytes: Uint8Array, start = 0, end = bytes.length): number {
  let a = typeof key === "string" ? 0x6a09e667 : 0x3c6ef372;
  let b = end - start;
  const text = String(key);
  for (let i = 0; i <= text.length; i++) {
    const word = i < text.length ? text.charCodeAt(i) : -1;
    a = mixA(a, word);
    b = mixB(b, word);
  }
  let i = start;
  for (; i + 4 <= end; i += 4) {
    const word = bytes[i] | bytes[i + 1] << 8 | bytes[i + 2] << 16 | bytes[i + 3] << 24;
    a = mixA(a, word);
    b = mixB(b, word);
  }
  for (; i < end; i++) {
    a = mixA(a, bytes[i]);
    b = mixB(b, bytes[i]);
  }
  a = mixA(mixA(a, b), 0);
  b = mixB(mixB(b, a), 0);
  return (a >>> 12) * 2 ** 32 + (b >>> 0);
}

function mixA(state: number, word: number): number {
  const product = Math.imul(state ^ word, 0x9e3779b1);
  return product ^ product >>> 15;
}

function mixB(state: number, word: number): number {
  const product = Math.imul(state + word | 0, 0x85ebca77);
  return product ^ product >>> 13;
}

/** A table's digest is the sum of its rows' hashes, so it can be updated a row at a time, in any order. */
export function updateDigest(digest: number, removed: number, added: number): number {
  const sum = digest + (added - removed);
  return sum < 0 ? sum + MODULUS : sum >= MODULUS ? sum - MODULUS : sum;
}
