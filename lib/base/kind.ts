import { NodeBuffer } from "./platform.ts";

/** The kind of an object that has no prototype. */
export const BARE = "bare";

const kinds = new WeakMap<object, string | undefined>();

/**
 * Names the built-in type that a value is a direct instance of, such as "Object", "Map" or
 * "Temporal.Instant". An instance of any other class has no kind, except that every array is an
 * "Array": database drivers return their rows in subclasses.
 *
 * Comparing prototypes is not enough. Jest and node:vm run code in a realm of its own, where
 * `await response.json()` is an object of the other realm.
 */
export function kindOf(value: object): string | undefined {
  const prototype = Object.getPrototypeOf(value);
  if (prototype === Object.prototype) return "Object";
  if (Array.isArray(value)) return "Array";
  if (prototype === null) return BARE;
  // Looked up each time, since fake timers replace the global Date.
  if (prototype === Date.prototype) return "Date";
  if (!kinds.has(prototype)) kinds.set(prototype, kindOfPrototype(prototype));
  return kinds.get(prototype);
}

function kindOfPrototype(prototype: object): string | undefined {
  if (prototype === NodeBuffer?.prototype) return "Buffer";
  if (prototype === URL.prototype) return "URL";
  // Parsers of query strings and cookies give their results an empty prototype, for speed.
  if (Reflect.ownKeys(prototype).length === 0 && Object.getPrototypeOf(prototype) === null) {
    return BARE;
  }
  const own = (key: PropertyKey): unknown => Object.getOwnPropertyDescriptor(prototype, key)?.value;
  const [maker, tag] = [own("constructor"), own(Symbol.toStringTag)];
  if (typeof maker !== "function" || maker.prototype !== prototype) return undefined;
  const temporal = typeof tag === "string" && tag.startsWith("Temporal.");
  if (temporal && Object.is(temporalClass(tag), maker)) return tag;
  if (!Function.prototype.toString.call(maker).includes("[native code]")) return undefined;
  return temporal ? tag : maker.name;
}

/** Whether an array is an instance of a subclass, whose named fields are not part of its data. */
export function isArraySubclass(array: unknown[]): boolean {
  // Of all prototypes of arrays, only a realm's own Array.prototype is itself an array.
  return !Array.isArray(Object.getPrototypeOf(array));
}

export function isPlainObject(value: object): value is Record<string, unknown> {
  const kind = kindOf(value);
  return kind === "Object" || kind === BARE;
}

interface TemporalClass {
  from(stored: unknown): unknown;
}

/** The class for a kind such as "Temporal.Instant", if this runtime has it. */
export function temporalClass(kind: string): TemporalClass | undefined {
  const { Temporal } = globalThis as unknown as { Temporal?: Record<string, TemporalClass> };
  const name = kind.slice("Temporal.".length);
  return Temporal && Object.hasOwn(Temporal, name) ? Temporal[name] : undefined;
}
