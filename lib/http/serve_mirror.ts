import { Buffer } from "node:buffer";
import type { Mirror } from "../bg/read/handle.ts";
import { hasMethods, refuse } from "../base/check.ts";
import { toJson } from "../base/json.ts";
import { etagOf, respond } from "./conditional.ts";
import { type AsyncHandler, isRead, onlyReads, text } from "./handler.ts";
import { Pacer } from "../base/pacer.ts";
import { isTable } from "../table/version.ts";
import type { Table } from "../table/table.ts";

/** Answers with a mirror's value as JSON, encoded once per version. A fallback is not served. */
export function serveMirror(mirror: Pick<Mirror<unknown>, "get" | "status">): AsyncHandler {
  if (!hasMethods(mirror, "get", "status")) refuse("a mirror", mirror, "the result of bg.read()");
  let encoded:
    | { version: number; content: Promise<{ body: Uint8Array; etag: string }> }
    | undefined;

  return async (request) => {
    if (!isRead(request)) return onlyReads();
    const { version } = mirror.status();
    if (version === undefined) return text(503, "There is no value yet", { "retry-after": "1" });
    if (encoded?.version !== version) encoded = { version, content: encode(mirror.get()) };
    const { body, etag } = await encoded.content;
    const headers = new Headers({
      "content-type": "application/json",
      "cache-control": "no-cache",
      etag,
    });
    return respond(request, body, { status: 200, headers });
  };
}

async function encode(value: unknown): Promise<{ body: Uint8Array; etag: string }> {
  const body = isTable(value) ? await encodeTable(value) : Buffer.from(toJson(value));
  return { body, etag: await etagOf(body) };
}

/** The same JSON as for a Map, but written in slices. */
async function encodeTable(table: Table<unknown>): Promise<Uint8Array> {
  const pacer = new Pacer();
  const keys = [...table.keys()];
  const named = keys.every((key) => typeof key === "string");
  const chunks: Uint8Array[] = [];
  let text = named ? "{" : "[";
  for (const [i, key] of keys.entries()) {
    const row = table.get(key);
    text += (i > 0 ? "," : "") +
      (named ? `${JSON.stringify(key)}:${toJson(row)}` : toJson([key, row]));
    if (!pacer.step()) continue;
    chunks.push(Buffer.from(text));
    text = "";
    await pacer.pause();
  }
  return Buffer.concat([...chunks, Buffer.from(text + (named ? "}" : "]"))]);
}
