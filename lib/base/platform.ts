// What mirrors, tables and decoding need of their runtime. They import no Node module, so that they
// can be bundled for a browser. Deno, Bun and Node still get their native calls, through this file.

interface NodeModules {
  "node:buffer": typeof import("node:buffer");
  "node:stream/promises": typeof import("node:stream/promises");
  "node:timers": typeof import("node:timers");
  "node:util": typeof import("node:util");
  "node:zlib": typeof import("node:zlib");
}

/** One of Node's modules, if this runtime has it. A bundler does not take this for an import. */
export function nodeModule<Name extends keyof NodeModules>(
  name: Name,
): NodeModules[Name] | undefined {
  const host = globalThis as { process?: { getBuiltinModule?(name: string): unknown } };
  return host.process?.getBuiltinModule?.(name) as NodeModules[Name] | undefined;
}

/** Node before 20.16 has no `getBuiltinModule`, but it has the global. */
export const NodeBuffer = nodeModule("node:buffer")?.Buffer ??
  (globalThis as Partial<Pick<NodeModules["node:buffer"], "Buffer">>).Buffer;

const util = nodeModule("node:util");
const tagged = <T>(tag: string) => (value: unknown): value is T =>
  Object.prototype.toString.call(value) === `[object ${tag}]`;

/** Unlike `instanceof`, these also recognise a value from another realm. */
export const types = {
  isMap: (util?.types.isMap ?? tagged("Map")) as (value: unknown) => value is Map<unknown, unknown>,
  isSet: util?.types.isSet ?? tagged<Set<unknown>>("Set"),
  isPromise: util?.types.isPromise ?? tagged<Promise<unknown>>("Promise"),
  isUint8Array: util?.types.isUint8Array ?? tagged<Uint8Array>("Uint8Array"),
  isError: util?.types.isNativeError ?? tagged<Error>("Error"),
};

/** Without Node's comparison, two objects always count as different. */
export const isSurelyEqual: (a: unknown, b: unknown) => boolean = util?.isDeepStrictEqual ??
  Object.is;

/** Taken now, so that a test's fake timers cannot replace them. */
export const { setTimeout, clearTimeout, setImmediate = setImmediateByMessage } =
  (nodeModule("node:timers") ?? globalThis) as
    & Pick<typeof globalThis, "setTimeout" | "clearTimeout">
    & { setImmediate?: (callback: () => void) => unknown };

/** A browser delays a `setTimeout` of zero, by up to a second in a hidden tab, but not a message. */
function setImmediateByMessage(callback: () => void): void {
  if (typeof MessageChannel === "undefined") return void setTimeout(callback, 0);
  const { port1, port2 } = new MessageChannel();
  port1.addEventListener("message", () => (port1.close(), callback()));
  port1.start();
  port2.postMessage(undefined);
}

export const crc32: (data: string | Uint8Array) => number = nodeModule("node:zlib")?.crc32 ??
  crc32ByTable;

let crcTable: Int32Array | undefined;

function crc32ByTable(data: string | Uint8Array): number {
  const table = crcTable ??= Int32Array.from({ length: 256 }, (_, crc) => {
    for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? 0xedb88320 ^ crc >>> 1 : crc >>> 1;
    return crc;
  });
  const bytes = typeof data === "string" ? new TextEncoder().encode(data) : data;
  let crc = -1;
  for (let i = 0; i < bytes.length; i++) crc = table[(crc ^ bytes[i]) & 0xff] ^ crc >>> 8;
  return ~crc >>> 0;
}
