import { resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { checkOptions, refuse } from "../base/check.ts";
import type { NotModified } from "../bg/write/loader/not_modified.ts";
import type { LoadContext } from "../bg/write/options.ts";
import { CONTENT_OPTIONS, type FromFileOptions, type Parsed } from "./options.ts";
import { sourceOf } from "./source.ts";

/**
 * Makes a loader that reads a file, by its path or its file URL. It skips a file that has not
 * changed, follows symlinks anew at each load, and fails if the file changes while it is read.
 */
export function fromFile<T = unknown>(
  path: string | URL,
  options: FromFileOptions<T> = {},
): (context: LoadContext<unknown>) => Promise<Parsed<T> | NotModified> {
  checkOptions("fromFile()", options, CONTENT_OPTIONS);
  const name = toPath(path);

  return sourceOf<T, { mark?: string }>(name, options, async (held, signal) => {
    const { openFile } = await import("./open_file.ts");
    return await openFile(name, held, signal);
  });
}

function toPath(given: string | URL): string {
  const expected = "a path or a file URL";
  const text = given instanceof URL ? given.href : given;
  if (typeof text !== "string" || text === "" || text.includes("\0")) {
    refuse("the path of fromFile()", given, expected);
  }
  if (/^file:/i.test(text)) return fileURLToPath(text);
  if (!/^[a-z]{2,}:\/\//i.test(text)) return resolve(text);
  // Not shown, since it may hold a password.
  throw new TypeError(`Cannot use a URL in fromFile(): expected ${expected}. Use fromUrl() for it`);
}
