import { bytesOf, textOf } from "./bytes.ts";
import { refuse, refuseRange } from "./check.ts";

const MAX_NAME_BYTES = 1024;
const EXPECTED = `non-empty text of at most ${MAX_NAME_BYTES} bytes`;

export function checkName(option: string, value: unknown): string {
  if (typeof value !== "string" || value === "") refuse(option, value, EXPECTED);
  if (value.length > MAX_NAME_BYTES || bytesOf(value).length > MAX_NAME_BYTES) {
    refuseRange(option, value, EXPECTED);
  }
  return value;
}

/**
 * Percent-encodes all but letters, digits, `_`, `.` and `-`, so that no character of a name means
 * anything to Redis, BullMQ or a glob. Half a surrogate pair, which UTF-8 cannot hold, is `%uXXXX`.
 */
export function encodeName(name: string): string {
  return name.replace(
    /[^\w.-]/gu,
    (character) =>
      /\p{Cs}/u.test(character)
        ? `%u${hex(character.charCodeAt(0))}`
        : bytesOf(character).reduce((text, byte) => `${text}%${hex(byte)}`, ""),
  );
}

function hex(value: number): string {
  return value.toString(16).toUpperCase().padStart(2, "0");
}

/** What every key of a namespace starts with, in Redis and in stores. */
export function rootOf(namespace: string): string {
  return `lastgood:${encodeName(namespace)}`;
}

export function decodeName(encoded: string): string {
  return encoded.replace(
    /%u([0-9A-F]{4})|(?:%[0-9A-F]{2})+/g,
    (run, unit?: string) =>
      unit
        ? String.fromCharCode(parseInt(unit, 16))
        : textOf(Uint8Array.from(run.split("%").slice(1), (byte) => parseInt(byte, 16))),
  );
}
