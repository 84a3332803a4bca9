import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";
import { asBuffer } from "../base/buffer.ts";
import { decodeName, encodeName } from "../base/name.ts";
import { show } from "../base/text.ts";
import { types } from "node:util";
import { BARE, kindOf } from "../base/kind.ts";
import type { ClassTable } from "../codec/superjson/boxes.ts";

/** A class whose instances are arguments of a cached function offers `[cacheKey]()`. */
export const cacheKey: unique symbol = Symbol.for("lastgood.cacheKey");

/**
 * A lone number or short string is its own key, so that a hit builds nothing. Any other key is text
 * that starts with a NUL. docs/stored-format.md has the encoding, which must never change.
 */
export type Key = number | string;

const MAX_KEY_LENGTH = 200;
const MAX_DEPTH = 100;
const MAX_ENCODED_LENGTH = 16 * 1024 * 1024;

export function isOwnKey(value: unknown): value is Key {
  return typeof value === "number" ||
    (typeof value === "string" && value.length <= MAX_KEY_LENGTH && value.charCodeAt(0) !== 0);
}

/** The same in every process and runtime. Throws a `TypeError` for what has no stable form. */
export function keyOf(args: readonly unknown[], classes?: ClassTable): Key {
  let count = args.length;
  while (count > 0 && (args[count - 1] === undefined || isOnlySignal(args[count - 1]))) count--;
  if (count === 1 && isOwnKey(args[0])) return args[0];
  let text = "\0";
  for (let i = 0; i < count; i++) text += isSignal(args[i]) ? "u" : encode(args[i], 0, classes);
  if (text.length <= MAX_KEY_LENGTH) return text;
  // UTF-16, because UTF-8 would make all lone surrogates alike.
  return `\0#${createHash("sha256").update(Buffer.from(text, "utf16le")).digest("base64url")}`;
}

/** A signal says when the caller leaves, not what it asks for. */
function isSignal(value: unknown): boolean {
  return typeof value === "object" && value instanceof AbortSignal;
}

function isOnlySignal(arg: unknown): boolean {
  if (typeof arg !== "object" || arg === null) return false;
  const isOptions = kindOf(arg) === "Object";
  return isOptions
    ? isSignal((arg as { signal?: unknown }).signal) && Object.keys(arg).length === 1
    : isSignal(arg);
}

/** A key as it is written in Redis and in stores. */
export function keyToText(key: Key): string {
  if (typeof key === "number") return `n${key}`;
  return key.charCodeAt(0) === 0 ? `x${encodeName(key.slice(1))}` : `s${encodeName(key)}`;
}

export function keyFromText(text: string): Key {
  const rest = text.slice(1);
  return text[0] === "n" ? Number(rest) : (text[0] === "x" ? "\0" : "") + decodeName(rest);
}

/** Every form ends itself, and text carries its length, so no two values can run together. */
function encode(value: unknown, depth: number, classes?: ClassTable): string {
  if (typeof value === "string") return "s" + value.length + "." + value;
  if (typeof value === "number") return "n" + value + "_";
  if (typeof value === "boolean") return value ? "t" : "f";
  if (typeof value === "bigint") return "i" + value + "_";
  if (value === undefined) return "u";
  if (value === null) return "z";
  if (typeof value !== "object") refuse(`a ${typeof value}`);
  if (depth >= MAX_DEPTH) refuse(`a cycle, or nesting deeper than ${MAX_DEPTH} levels`);
  const text = encodeObject(value, depth + 1, classes);
  if (text.length > MAX_ENCODED_LENGTH) refuse("more than 16 MiB of arguments");
  return text;
}

function encodeObject(value: object, depth: number, classes?: ClassTable): string {
  const own = (value as { [cacheKey]?: () => unknown })[cacheKey];
  if (own !== undefined) return "k" + encode(own.call(value), depth, classes);
  const kind = kindOf(value);
  if (kind === "Object" || kind === BARE) {
    // Drizzle, Sequelize and others keep a query's operators under symbols.
    if (Object.getOwnPropertySymbols(value).length > 0) refuse("an object with symbols for keys");
    let text = "o";
    for (const name of sorted(Object.keys(value))) {
      const field = (value as Record<string, unknown>)[name];
      if (depth === 1 && name === "signal" && isSignal(field)) continue;
      text += name.length + "." + name + encode(field, depth, classes);
    }
    return text + "_";
  }
  const each = (items: Iterable<unknown>): string[] =>
    Array.from(items, (item) => encode(item, depth, classes));
  if (Array.isArray(value)) return `a${each(value).join("")}_`;
  if (kind === "Date") return `d${Number(value)}_`;
  if (kind === "URL") return `l${encode(String(value), depth)}`;
  if (kind === "Set") return `e${each(value as Set<unknown>).sort().join("")}_`;
  if (kind === "Map") {
    return `m${each(value as Map<unknown, unknown>).sort().join("")}_`;
  }
  if (types.isArrayBuffer(value)) return encodeObject(new Uint8Array(value), depth);
  if (ArrayBuffer.isView(value)) {
    const type = (value as Uint8Array)[Symbol.toStringTag];
    return `b${encode(`${type}.${asBuffer(value).toString("hex")}`, depth)}`;
  }
  const prototype = Object.getPrototypeOf(value);
  const registered = classes?.get(prototype);
  if (registered) return `c${each([registered.name, registered.encode(value)]).join("")}`;
  if (kind?.startsWith("Temporal.")) return `p${each([kind, String(value)]).join("")}`;
  refuse(`an instance of ${show(prototype.constructor?.name)}`);
}

/** An insertion sort: for the few fields of an argument, several times faster than `sort()`. */
function sorted(names: string[]): string[] {
  if (names.length > 16) return names.sort();
  for (let i = 1; i < names.length; i++) {
    const name = names[i];
    let j = i;
    for (; j > 0 && names[j - 1] > name; j--) names[j] = names[j - 1];
    names[j] = name;
  }
  return names;
}

function refuse(what: string): never {
  throw new TypeError(
    `Cannot make a cache key from ${what}: give a key function, or a [cacheKey]() method`,
  );
}
