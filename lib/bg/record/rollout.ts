// What the record holds of roll-outs. A roll-out is a pin with an exception: the pin names the
// stable version, so every release obeys it, and beside it stands who may try the candidate.
import { crc32 } from "../../base/platform.ts";

/** A number of readers, or a share of them such as `"25%"`. */
export type ReaderCount = number | `${number}%`;

export interface Policy {
  readonly steps: readonly ReaderCount[];
  readonly bakeMs: number;
  readonly tolerance: ReaderCount;
}

/** What a pin holds beyond the version. An operator's pin or unpin of release 0.2.0 drops all of it. */
export interface PinDetails {
  /** The pin is not an operator's. It holds the stable version during a roll-out, or after a halt. */
  readonly isAutomatic?: true;
  /** When the served version last changed. The pin's stamp also changes with each step. */
  readonly since?: number;
  readonly rollout?: Rollout;
  /** The last halt or rejection. It stays after other content has gone out, for those who wait on it. */
  readonly halt?: Halt;
  /** Content that does not go out. The list ends when other content does. */
  readonly blocked?: readonly string[];
  /** Stored versions that never went to all readers, or that were withdrawn. No reader falls back on them. */
  readonly unserved?: readonly number[];
  /** How the last held-back version came to be served. */
  readonly released?: { readonly version: number; readonly how: "passed" | "untried" | "promoted" };
}

export interface Rollout extends Policy {
  /** When it began. It also tells this roll-out from an earlier one of the same version. */
  readonly id: number;
  /** The candidate. */
  readonly version: number;
  /** From 0. */
  readonly step: number;
  readonly stepAt: number;
  /** How many readers the step has, fixed when its first are invited. */
  readonly size?: number;
  /** When readers were last added by a new step. Those of earlier steps confirm again `bake` later. */
  readonly grownAt?: number;
  readonly invitation?: Invitation;
  /** Every reader is asked to report, since the list of readers has proved out of date. */
  readonly call?: { readonly at: number; readonly count: number };
  /** A reader of the candidate that has not reported for this long has vanished or hangs. */
  readonly silentMs: number;
  /** The process that moves it on extends this. Once it has passed, no process is left to do that. */
  readonly dueAt: number;
  /** A stable version that was not stale before this time does not turn stale while it waits. */
  readonly freshAt: number;
}

/** Names readers by two ranges, and not one by one, so that it is as small for 10,000 as for one. */
export interface Invitation {
  readonly at: number;
  readonly count: number;
  readonly ranks: readonly [from: number, to: number];
  readonly joinedAt: readonly [from: number, to: number];
  /** One more than that of the readers whom these replace. */
  readonly round: number;
}

export interface Halt {
  readonly version: number;
  readonly at: number;
  readonly reason: string;
  /** The reader that showed it, if one did. */
  readonly reader?: string;
  /** The step that it reached, from 1, and how many there were. Both are 0 if no roll-out was running. */
  readonly step: number;
  readonly steps: number;
  /** Roll-outs that have halted in a row. */
  readonly count: number;
  /** No other roll-out begins before this time. */
  readonly retryAt: number;
}

/** Orders readers anew for each version, so that the same process is not always first. */
export function rankOf(reader: string, version: number): number {
  // A CRC alone is linear, and would order the readers in only a few ways.
  const mixed = Math.imul(crc32(reader) ^ crc32(String(version)), 0x9e3779b1);
  return Math.imul(mixed ^ mixed >>> 15, 0x85ebca77) >>> 0;
}

export function isInvited(
  { invitation, version }: Rollout,
  reader: string,
  joinedAt: number,
): boolean {
  const within = (value: number, [from, to]: readonly [number, number]): boolean =>
    from <= value && value <= to;
  return !!invitation && within(joinedAt, invitation.joinedAt) &&
    within(rankOf(reader, version), invitation.ranks);
}

/** When a reader that has held the candidate since `heldAt` has held it for long enough. */
export function bakedAt({ grownAt = 0, bakeMs }: Rollout, heldAt: number): number {
  return Math.max(heldAt, grownAt) + bakeMs;
}
