import { types } from "node:util";
import { asBuffer } from "./buffer.ts";

/** JSON for others to read. Unlike `JSON.stringify`, it keeps Maps, Sets, bigints and bytes. */
export function toJson(root: unknown, indent?: number): string {
  return JSON.stringify(root, function (this: Record<string, unknown>, key, value) {
    if (typeof value !== "object") return typeof value === "bigint" ? String(value) : value;
    // Not `value`: a Buffer's toJSON has already run.
    const original = this[key];
    if (types.isUint8Array(original)) return asBuffer(original).toString("base64");
    if (types.isSet(value)) return [...value];
    if (!types.isMap(value)) return value;
    const named = [...value.keys()].every((each) => typeof each === "string");
    return named ? Object.fromEntries(value as Map<string, unknown>) : [...value];
  }, indent) ?? "null";
}
