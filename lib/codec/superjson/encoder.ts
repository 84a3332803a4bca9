import { Buffer } from "node:buffer";
import { asBuffer } from "../../base/buffer.ts";
import { LastgoodError, messageOf } from "../../base/errors.ts";
import { BARE, isArraySubclass, kindOf } from "../../base/kind.ts";
import { show, showPath } from "../../base/text.ts";
import { MAX_DEPTH, tooLarge } from "../limits.ts";
import { Annotations } from "./annotations.ts";
import { type ClassTable, isBinaryKind, type RegisteredClass, temporalContent } from "./boxes.ts";
import { RICH } from "./decoder.ts";

/** superjson throws on these as field names, so an object that has one is put in a box. */
const RESERVED_KEYS = new Set(["__proto__", "constructor", "prototype"]);

/**
 * Writes plain JSON where that is exact, and otherwise superjson's format: JSON, and annotations
 * that say which parts were something else. superjson's own encoder copies the whole value, at ten
 * times the cost of `JSON.stringify`. This one copies only the containers around a part that changes.
 */
export function encodeText(value: unknown, classes: ClassTable, maxBytes: number): string {
  let encoder = new Encoder(classes, maxBytes, false);
  let { json, values } = encoder.run(value);
  if (values === undefined) return JSON.stringify(json);
  // Reserved keys are harmless in plain JSON, and only now do we know that this is not.
  if (encoder.sawReservedKey) {
    encoder = new Encoder(classes, maxBytes, true);
    ({ json, values } = encoder.run(value));
  }
  return `${RICH}{"json":${JSON.stringify(json)},"meta":{"values":${values},"v":1}}`;
}

/** One walk through a value. It refuses, with its path, the first part that would not read back equal. */
class Encoder {
  sawReservedKey = false;
  readonly #classes: ClassTable;
  readonly #maxBytes: number;
  readonly #boxReserved: boolean;
  readonly #parents: object[] = [];
  /** For errors. Unlike the path of an annotation, it names a Map's entry by its key. */
  readonly #path: PropertyKey[] = [];
  #annotations = new Annotations();
  /** The annotation of the part that was visited last, as JSON. */
  #type: string | undefined;
  /** A lower bound of the encoded size, so that a huge value is refused before it is built. */
  #bytes = 0;

  constructor(classes: ClassTable, maxBytes: number, boxReserved: boolean) {
    this.#classes = classes;
    this.#maxBytes = maxBytes;
    this.#boxReserved = boxReserved;
  }

  run(value: unknown): { json: unknown; values: string | undefined } {
    const encoded = this.#document(() => this.#visit(value));
    if (this.#bytes > this.#maxBytes) throw tooLarge(this.#maxBytes);
    return encoded;
  }

  /** Collects the annotations of what `visit` returns, with paths that start from there. */
  #document(visit: () => unknown): { json: unknown; values: string | undefined } {
    const outer = this.#annotations;
    this.#annotations = new Annotations();
    const json = visit();
    const values = this.#type ?? this.#annotations.toJson();
    this.#annotations = outer;
    this.#type = undefined;
    return { json, values };
  }

  #child(key: string | number, value: unknown, step: PropertyKey = key): unknown {
    // The common leaves need no path.
    if (typeof value === "string") return (this.#bytes += value.length + 2, value);
    this.#bytes++;
    if (
      typeof value === "number" ? isJsonNumber(value) : typeof value === "boolean" || value === null
    ) {
      return value;
    }
    this.#path.push(step);
    this.#annotations.enter(key);
    const json = this.#visit(value);
    this.#annotations.leave(this.#type);
    this.#type = undefined;
    this.#path.pop();
    return json;
  }

  #visit(value: unknown): unknown {
    switch (typeof value) {
      case "object":
        return value === null ? null : this.#visitObject(value);
      case "string":
        return (this.#bytes += value.length + 2, value);
      case "number":
        if (isJsonNumber(value)) return value;
        return this.#typed('["number"]', value === 0 ? "-0" : String(value));
      case "bigint":
        return this.#typed('["bigint"]', String(value));
      case "undefined":
        return this.#typed('["undefined"]', null);
      case "boolean":
        return value;
      default:
        this.#refuse(`it is a ${typeof value}`);
    }
  }

  #visitObject(value: object): unknown {
    if (this.#bytes > this.#maxBytes) throw tooLarge(this.#maxBytes);
    const parents = this.#parents;
    if (parents.includes(value)) this.#refuse("it contains itself (a circular reference)");
    if (parents.length >= MAX_DEPTH) {
      this.#refuse(`its nesting is deeper than the limit of ${MAX_DEPTH} levels`);
    }
    parents.push(value);
    const registered = this.#classes.size > 0 && this.#classes.get(Object.getPrototypeOf(value));
    const kind = kindOf(value);
    let json: unknown;
    if (registered) json = this.#visitInstance(value, registered);
    else if (kind === "Object") json = this.#visitFields(value as Record<string, unknown>);
    else if (kind === "Array") json = this.#visitArray(value as unknown[]);
    else if (kind === BARE) json = this.#boxFields("bare", value);
    else json = this.#visitBuiltIn(value, kind);
    parents.pop();
    return json;
  }

  #visitFields(fields: Record<string, unknown>): unknown {
    if (this.#boxReserved && Object.keys(fields).some((key) => RESERVED_KEYS.has(key))) {
      return this.#boxFields("object", fields);
    }
    this.#refuseSymbolKeys(fields);
    // A copy leaves behind a toJSON that is not one of the fields.
    let copy = typeof fields.toJSON === "function" ? { ...fields } : undefined;
    for (const key in fields) {
      this.#bytes += key.length + 3;
      if (key.length >= 9 && RESERVED_KEYS.has(key)) this.sawReservedKey = true;
      const field = fields[key];
      const json = this.#child(key, field);
      if (json !== field) (copy ??= { ...fields })[key] = json;
    }
    return copy ?? fields;
  }

  #visitArray(items: unknown[]): unknown[] {
    const subclass = isArraySubclass(items);
    let copy = subclass ? Array.from(items) : undefined;
    for (let i = 0; i < items.length; i++) {
      const item = items[i];
      if (item === undefined && !(i in items)) this.#refuse("it is a hole in a sparse array", i);
      const json = this.#child(i, item);
      if (json !== item) (copy ??= items.slice())[i] = json;
    }
    if (subclass) return copy!;
    if (Object.values(items).length !== items.length) {
      this.#refuse("a named field of an array would be lost", Object.keys(items)[items.length]);
    }
    this.#refuseSymbolKeys(items);
    return copy ?? items;
  }

  #visitBuiltIn(value: object, kind = ""): unknown {
    if (isBinaryKind(kind)) {
      const bytes = ArrayBuffer.isView(value) ? asBuffer(value) : Buffer.from(value as ArrayBuffer);
      if (this.#bytes + bytes.length > this.#maxBytes) throw tooLarge(this.#maxBytes);
      return this.#box(kind, () => this.#visit(bytes.toString("base64")));
    }
    const json = this.#convert(value, kind);
    for (const key in value) {
      if (Object.hasOwn(value, key)) this.#refuse(`a field added to a ${kind} would be lost`, key);
    }
    return json;
  }

  #convert(value: object, kind: string): unknown {
    switch (kind) {
      case "Date":
        if (Number.isNaN((value as Date).getTime())) this.#refuse("it is an invalid Date");
        return this.#typed('["Date"]', (value as Date).toISOString());
      case "URL":
        return this.#typed('["URL"]', String(value));
      case "RegExp":
        return this.#typed('["regexp"]', String(value));
      case "Set":
        return this.#collection("set", () => this.#visitArray([...value as Set<unknown>]));
      case "Map":
        return this.#collection("map", () => this.#visitEntries(value as Map<unknown, unknown>));
    }
    if (kind.startsWith("Temporal.")) {
      return this.#box(kind, () => this.#visit(temporalContent(value, kind)));
    }
    this.#refuse(
      `it is an instance of ${show(Object.getPrototypeOf(value).constructor?.name)}; convert it ` +
        "to plain data, or register its class with superjsonCodec({ classes })",
    );
  }

  #visitEntries(entries: Iterable<[unknown, unknown]>): unknown[] {
    const pairs = [];
    for (const [key, value] of entries) {
      const step: PropertyKey = typeof key === "string" || typeof key === "number"
        ? key
        : pairs.length;
      this.#annotations.enter(pairs.length);
      pairs.push([this.#child(0, key, step), this.#child(1, value, step)]);
      this.#annotations.leave(undefined);
    }
    return pairs;
  }

  #visitInstance(value: object, { name, encode }: RegisteredClass): unknown {
    let content: unknown;
    try {
      content = encode(value);
    } catch (error) {
      this.#refuse(`the encode() of ${show(name)} threw: ${messageOf(error)}`);
    }
    return this.#box(`class:${name}`, () => this.#visit(content));
  }

  #boxFields(kind: string, fields: object): unknown {
    this.#refuseSymbolKeys(fields);
    return this.#box(kind, () => this.#visitEntries(Object.entries(fields)));
  }

  #collection(type: "map" | "set", visit: () => unknown): unknown {
    const { json, values } = this.#document(visit);
    return this.#typed(values ? `["${type}",${values}]` : `["${type}"]`, json);
  }

  /** A box holds what superjson would change or refuse, as a kind and a document of its own. */
  #box(kind: string, visit: () => unknown): unknown {
    const { json, values } = this.#document(visit);
    const content = values ? { json, meta: { values: JSON.parse(values), v: 1 } } : { json };
    return this.#typed('[["custom","box"]]', [kind, content]);
  }

  #typed(type: string, json: unknown): unknown {
    this.#type = type;
    this.#bytes += type.length + (typeof json === "string" ? json.length : 0);
    return json;
  }

  #refuseSymbolKeys(value: object): void {
    for (const symbol of Object.getOwnPropertySymbols(value)) {
      if (!Object.prototype.propertyIsEnumerable.call(value, symbol)) continue;
      this.#refuse("a field with a symbol for its key would be lost", symbol);
    }
  }

  #refuse(reason: string, ...key: PropertyKey[]): never {
    const path = showPath("value", [...this.#path, ...key]);
    throw new LastgoodError("UNENCODABLE", `Cannot encode ${path}: ${reason}`);
  }
}

export function isJsonNumber(value: number): boolean {
  return value === 0 ? 1 / value > 0 : Number.isFinite(value);
}
