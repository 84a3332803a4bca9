// What clients are told of a record. Fields are listed one by one, so that a new one stays private.
import { dueAfter } from "../../base/schedule.ts";
import type { DatasetRecord, Entry, Pin, Plan } from "../../bg/record/record.ts";
import { fallbacksOf, isLatestBlocked, servedEntry } from "../../bg/record/served.ts";

/** How many earlier versions a client may fall back on. */
const MAX_FALLBACKS = 2;
const WITHHELD = "withheld";

/**
 * The versions that may be fetched: the served one, and then those that were served before it.
 * `seen` are the versions that were public until now.
 */
export function publicEntries(record: DatasetRecord, seen: readonly number[]): Entry[] {
  const served = servedEntry(record);
  if (!served) return [];
  // Without a roll-out policy, the record does not say which versions came and went behind a pin.
  const knownFrom = record.policy?.rollout ? 0 : record.pin?.stamp ?? 0;
  const earlier = fallbacksOf(record, served).filter(({ version, publishedAt }) =>
    publishedAt > knownFrom || seen.includes(version)
  );
  return [served, ...earlier.slice(0, MAX_FALLBACKS)];
}

export function publicRecord(record: DatasetRecord, entries: readonly Entry[]): DatasetRecord {
  const { table, origin, latest, pin, plan, derived, pause } = record;
  const [served, ...earlier] = entries.map(publicEntry);
  const isWithheld = latest && served && latest.version !== served.version;
  return {
    table,
    origin,
    // `atLeast` must know that something later exists, but nobody need know what it is.
    latest: isWithheld
      ? {
        ...served,
        version: latest.stamp + 1,
        stamp: latest.stamp + 1,
        hash: WITHHELD,
        inputs: latest.inputs,
      }
      : latest && publicEntry(latest),
    earlier,
    pin: pin && publicPin(pin, isLatestBlocked(record)),
    plan: plan && publicPlan(plan, served),
    derived,
    pause,
  };
}

function publicEntry(entry: Entry): Entry {
  const { version, stamp, hash, sha1, bytes, publishedAt, confirmedAt, seeded, table } = entry;
  return {
    version,
    stamp,
    hash,
    sha1,
    bytes,
    publishedAt,
    confirmedAt,
    seeded,
    table,
    inputs: entry.inputs,
  };
}

/** Of a roll-out, a client needs only the times that say when the stable version turns stale. */
function publicPin(
  { stamp, since, entry, isAutomatic, rollout, released }: Pin,
  isHalted: boolean,
): Pin {
  return {
    stamp,
    since,
    entry: entry && publicEntry(entry),
    isAutomatic,
    released: released?.how === "promoted" && !entry ? released : undefined,
    rollout: rollout && { freshAt: rollout.freshAt, dueAt: rollout.dueAt } as Pin["rollout"],
    ...isHalted && { blocked: [WITHHELD], halt: {} as Pin["halt"] },
  };
}

/** A client has no library for cron. So it is given the period that turns this version stale at the same time. */
function publicPlan({ stamp, schedule, inputs }: Plan, served: Entry | undefined): Plan {
  const from = served?.confirmedAt ?? stamp;
  const every = (dueAfter(schedule, dueAfter(schedule, from)) - from) / 2;
  return { stamp, writer: "", schedule: every === Infinity ? {} : { every }, inputs };
}
