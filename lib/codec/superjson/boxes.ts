import { bytesOfBase64 } from "../../base/bytes.ts";
import { NodeBuffer } from "../../base/platform.ts";
import { LastgoodError } from "../../base/errors.ts";
import { show } from "../../base/text.ts";
import { temporalClass } from "../../base/kind.ts";

/** How instances of one class are stored. */
export interface ClassCodec<T = unknown> {
  /** Matched exactly: a subclass needs an entry of its own. */
  class: abstract new (...args: never[]) => T;
  /** Returns anything that can itself be stored. */
  encode(instance: T): unknown;
  /** Receives what `encode` returned. */
  decode(stored: never): T;
}

/** The registered classes, by their prototypes. */
export type ClassTable = ReadonlyMap<object, RegisteredClass>;

export interface RegisteredClass {
  readonly name: string;
  encode(instance: object): unknown;
}

/** Binary types are stored as base64: superjson writes a number per element, and breaks on Buffer. */
const BINARY = new Map<string, (bytes: ArrayBuffer) => unknown>([
  ["Buffer", (bytes) => NodeBuffer?.from(bytes) ?? new Uint8Array(bytes)],
  ["ArrayBuffer", (bytes) => bytes],
]);
for (
  const View of [
    DataView,
    Int8Array,
    Uint8Array,
    Uint8ClampedArray,
    Int16Array,
    Uint16Array,
    Int32Array,
    Uint32Array,
    Float32Array,
    Float64Array,
    BigInt64Array,
    BigUint64Array,
  ] as (new (bytes: ArrayBuffer) => object)[]
) {
  BINARY.set(View.name, (bytes) => new View(bytes));
}

export function isBinaryKind(kind: string): boolean {
  return BINARY.has(kind);
}

const DURATION_FIELDS =
  "years months weeks days hours minutes seconds milliseconds microseconds nanoseconds".split(" ");

/** What a Temporal value's `from` takes. A Duration's text would turn 1500 ms into 1 s and 500 ms. */
export function temporalContent(value: object, kind: string): unknown {
  if (kind !== "Temporal.Duration") return String(value);
  return Object.fromEntries(DURATION_FIELDS.map((name) => [name, Reflect.get(value, name)]));
}

/** `classOf` gives the class that was registered under a name. */
export function unbox(
  kind: string,
  content: unknown,
  classOf: (name: string) => Pick<ClassCodec, "decode"> | undefined,
): unknown {
  if (kind === "object" || kind === "bare") {
    // fromEntries defines fields, so one named `__proto__` stays a field.
    const object = Object.fromEntries(content as [string, unknown][]);
    return kind === "bare" ? Object.setPrototypeOf(object, null) : object;
  }
  const binary = BINARY.get(kind);
  // The copy leaves Buffer's shared pool behind.
  if (binary) return binary(new Uint8Array(bytesOfBase64(String(content))).buffer);
  const temporal = kind.startsWith("Temporal.");
  const builtIn = temporal && temporalClass(kind);
  if (builtIn) return builtIn.from(content);
  const name = kind.replace(/^class:/, "");
  const registered = classOf(name);
  if (registered) return registered.decode(content as never);
  const remedy = temporal
    ? "this runtime has no Temporal"
    : "register it with superjsonCodec({ classes })";
  throw new LastgoodError("UNSUPPORTED", `Cannot decode an instance of ${show(name)}: ${remedy}`);
}
