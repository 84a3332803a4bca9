// The keys of one MGET for many slots, and its reply as readings. Neighbouring slots share most of
// their marks, and such a mark is asked for once.
import type { Buffer } from "node:buffer";
import { KEY_MARK, type Reading, type Slot } from "../../cache_backend.ts";
import type { Keys } from "../keys.ts";
import { toText } from "./scripts.ts";

export function keysToRead(slots: readonly Partial<Slot>[], keys: Keys): string[] {
  const names: string[] = [];
  for (let s = 0; s < slots.length; s++) {
    const { key, marks } = slots[s];
    if (key !== undefined) names.push(key);
    for (let i = 0; i < marks!.length; i++) {
      if (!isInPreviousSlot(slots, s, i)) names.push(keys.mark(marks![i]));
    }
  }
  return names;
}

export function toReadings(slots: readonly Partial<Slot>[], reply: (Buffer | null)[]): Reading[] {
  const readings: RedisReading[] = [];
  for (let s = 0, next = 0; s < slots.length; s++) {
    const { key, marks } = slots[s];
    const value = key === undefined ? null : reply[next++];
    const tokenBytes = new Array<Buffer | null>(marks!.length);
    for (let i = 0; i < tokenBytes.length; i++) {
      tokenBytes[i] = isInPreviousSlot(slots, s, i) ? readings[s - 1].tokenBytes[i] : reply[next++];
    }
    readings.push(new RedisReading(value ?? undefined, tokenBytes));
  }
  return readings;
}

function isInPreviousSlot(slots: readonly Partial<Slot>[], s: number, i: number): boolean {
  return s > 0 && i !== KEY_MARK && slots[s].marks![i] === slots[s - 1].marks![i];
}

class RedisReading implements Reading {
  readonly value: Buffer | undefined;
  readonly tokenBytes: (Buffer | null)[];

  constructor(value: Buffer | undefined, tokenBytes: (Buffer | null)[]) {
    this.value = value;
    this.tokenBytes = tokenBytes;
  }

  /** A hit never needs them as text. */
  get tokens(): Reading["tokens"] {
    return this.tokenBytes.map(toText);
  }
}
