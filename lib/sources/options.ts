// The options that `fromUrl` and `fromFile` share.
import { checkInteger, checkOptional, refuse } from "../base/check.ts";
import type { NotModified } from "../bg/write/loader/not_modified.ts";
import { decoderOf } from "./decoder.ts";

/** How {@linkcode fromUrl} and {@linkcode fromFile} read what they get. */
export interface FromFileOptions<T> {
  /**
   * A format from `lastgood/formats`, or your own function, which is given the whole content as it
   * came. Default: JSON. For a format and for JSON, gzip and zip files are unpacked.
   */
  parse?: (response: Response) => T | PromiseLike<T>;
  /** Which file of a zip archive to read, if it has several. */
  entry?: string;
  /** Such as `"windows-1252"`. Default: what a server declares, or else UTF-8. */
  encoding?: string;
  /** The limit on the unpacked content. Default: a table's `maxBytes`, or else `maxValueBytes`. */
  maxBytes?: number;
  /** What a JSON integer becomes if a double cannot hold it. */
  largeIntegers?: "text" | "bigint";
}

/**
 * With nothing else to go by, TypeScript would infer `NotModified` from where the loader is passed.
 *
 * @internal
 */
export type Parsed<T> = [T] extends [NotModified] ? unknown : T;

export const CONTENT_OPTIONS = ["parse", "entry", "encoding", "maxBytes", "largeIntegers"];

export function checkContentOptions(options: FromFileOptions<unknown>): void {
  const { parse, entry, encoding, maxBytes, largeIntegers } = options;
  checkOptional("parse", parse, "function");
  if (entry !== undefined && (typeof entry !== "string" || entry === "")) {
    refuse("entry", entry, "the name of a file in a zip archive");
  }
  try {
    if (encoding !== undefined) decoderOf(encoding);
  } catch {
    refuse("encoding", encoding, 'one that this runtime knows, such as "windows-1252"');
  }
  if (maxBytes !== undefined) checkInteger("maxBytes", maxBytes, 1);
  if (![undefined, "text", "bigint"].includes(largeIntegers)) {
    refuse("largeIntegers", largeIntegers, '"text" or "bigint"');
  }
}
