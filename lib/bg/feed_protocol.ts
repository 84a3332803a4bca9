// What a feed and its clients say to each other over HTTP. docs/feed-protocol.md describes it.
import type { DatasetRecord } from "./record/record.ts";

export const PROTOCOL = 1;
/** Names a value or a part in its reply, so that a client can tell when a cache has mixed up URLs. */
export const CONTENT_HEADER = "lastgood-content";
/** For one request. Proxies commonly refuse a URL past 8 kB. */
export const MAX_DATASETS = 100;
export const MAX_URL_LENGTH = 8000;
/** The longest that a feed holds a request. */
export const MAX_WAIT_MS = 20_000;

export interface News {
  readonly lastgood: typeof PROTOCOL;
  /** The fleet's time. */
  readonly now: number;
  /** For the next request's `wait`. It gives that request another URL, which no cache has an answer to yet. */
  readonly wait: number;
  /** A signature covers it. */
  readonly namespace: string;
  readonly datasets: readonly DatasetNews[];
}

/** It has either a record or a status. */
export interface DatasetNews {
  readonly id: string;
  /** Why the dataset is not served, as an HTTP status. */
  readonly status?: number;
  /** A line, as in Redis. */
  readonly record?: string;
  /** The served version's bytes in base64, if they are few. */
  readonly value?: string;
  /** The feed could not make sure that the record is the latest. */
  readonly isUnconfirmed?: true;
}

/**
 * How far a client has come: the stamps of the latest version, of the pin, and of all else. It is
 * ordered, where a checksum would not be. So a feed that lags sees that it has no news.
 */
export type Cursor = readonly number[];

export function cursorOf({ latest, pin, plan, derived, pause }: DatasetRecord): Cursor {
  const rest = Math.max(plan?.stamp ?? 0, derived?.stamp ?? 0, pause?.stamp ?? 0);
  return [latest?.stamp ?? 0, pin?.stamp ?? 0, rest];
}

/** Anything is ahead of no cursor at all. */
export function isAhead(cursor: Cursor, other: Cursor | undefined): boolean {
  return !other || cursor.some((stamp, i) => stamp > other[i]);
}
