// What the server sends to the page. The page's source, in dashboard/, is checked against it.
import type { LoadError } from "../../bg/record/errors.ts";

export interface Board {
  namespace: string;
  /** The fleet's time. */
  now: number;
  /** How old the order of the list and the counts are. The rows themselves have just been read. */
  countedAgoMs: number;
  /** How long the request waited for that list, before the rows were read. */
  waitedMs: number;
  counts: Record<
    "all" | "fresh" | "stale" | "empty" | "failing" | "behind" | "halted" | "lost" | "troubled",
    number
  >;
  found: number;
  page: number;
  pages: number;
  datasets: Row[];
  detail?: Detail;
  writable: boolean;
  showValues: boolean;
}

export interface Row {
  id: string;
  name: string;
  state: string;
  conditions: string[];
  version?: number;
  latestVersion?: number;
  confirmedAt?: number;
  nextRunAt?: number;
  /** Set while a load is running. */
  loadingSince?: number;
  bytes?: number;
  rows?: number;
  pinned: boolean;
  paused: boolean;
  schedule?: { everyMs?: number; cron?: string; timezone?: string };
  inputs?: string[];
  loads: { endedAt: number; durationMs: number; failed: boolean }[];
  writers: number;
  readers: number;
  readersLost: number;
  /** How many hold neither the served version nor the one that is rolling out. */
  readersElsewhere: number;
  refusals: { message: string; count: number }[];
  lastError?: { code: string; message: string; at: number };
  errors: LoadError[];
  rollout?: Rollout;
}

export interface Rollout {
  state: "running" | "halted";
  version: number;
  /** From 1. It is 0 for a version that was rejected outside a roll-out. */
  step: number;
  steps: number;
  reason?: string;
  /** The reader that showed the fault. */
  reader?: string;
  haltedAt?: number;
  /** How many readers each step has, such as "1" or "25%". */
  sizes: string[];
  /** When this step and the last one end, if nothing goes wrong. */
  stepEndsAt?: number;
  endsAt?: number;
  /** How many readers hold the version. */
  holders: number;
}

export interface Detail {
  id: string;
  /** Newest first. */
  history: Version[];
  /** The version that readers go back to if the served one is rejected. */
  fallback?: number;
  workers: string[];
  /** The first few, or all, with those that need attention first. */
  readers: Reader[];
  /** How many readers hold each version, where 0 stands for none. */
  holdings: { version: number; count: number }[];
  readerCount: number;
}

export interface Version {
  version: number;
  publishedAt: number;
  bytes: number;
  standing: "serving" | "pinned" | "rolling out" | "halted" | "withdrawn" | "waiting" | "kept";
  rows?: number;
  added?: number;
  changed?: number;
  removed?: number;
  tables?: { name: string; rows: number; packed?: boolean }[];
  packedBytes?: number;
}

export interface Reader {
  id: string;
  name: string;
  version: number;
  standing: "lost" | "behind" | "differs" | "trying" | "current";
  reason?: string;
}

export type ChangeKind = "added" | "changed" | "removed";

export interface Changes {
  from: number;
  to: number;
  /** Versions between the two may no longer be kept. */
  hasGap: boolean;
  counts: Record<ChangeKind, number>;
  /** Of each kind, a page of lines from the offset that was asked for. */
  kinds: Record<ChangeKind, string[]>;
  /** The same as one text. */
  lines: string[];
}
