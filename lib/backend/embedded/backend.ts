import type { Clock } from "../../base/clock.ts";
import { repeat, sameSchedule, type Schedule } from "../../base/schedule.ts";
import { ignore } from "../../base/wait.ts";
import type { Backend, Lease, Scheduler } from "../backend.ts";
import { embeddedCache } from "./cache.ts";
import { LocalCounts, memoryCounters } from "./counters.ts";
import { EmbeddedDatasets } from "./datasets.ts";

/** A backend private to one service. */
export function embeddedBackend(clock: Clock): Backend {
  const held = new Set<string>();
  const countsByQuota = new Map<string, LocalCounts>();

  function lease(name: string): Lease | undefined {
    if (held.has(name)) return undefined;
    held.add(name);
    return {
      signal: new AbortController().signal,
      check: ignore,
      release: () => Promise.resolve(void held.delete(name)),
    };
  }

  return {
    now: () => clock.now(),
    isEmbedded: true,
    datasets: new EmbeddedDatasets(() => clock.now()),
    cache: embeddedCache(),
    counters(quota) {
      const id = `${quota.windowMs} ${quota.name}`;
      if (!countsByQuota.has(id)) countsByQuota.set(id, new LocalCounts(clock));
      return memoryCounters(quota, countsByQuota.get(id)!);
    },
    repairMs: Infinity,
    absenceMs: 0,
    onResync: () => ignore,
    recoveryMs: () => Promise.resolve(0),
    lease: (name) => Promise.resolve(lease(name)),
    scheduler: () => Promise.resolve(timerScheduler(clock)),
    close: ignore,
  };
}

function timerScheduler(clock: Clock): Scheduler {
  return {
    join(_id, _group, listener) {
      let current: Schedule = {};
      let stop = ignore;
      return {
        ensure(schedule) {
          if (sameSchedule(schedule, current)) return Promise.resolve(false);
          stop();
          current = schedule;
          stop = repeat(clock, schedule, (dueAt) => listener.tick(clock.now() - dueAt));
          return Promise.resolve(true);
        },
        leave: () => stop(),
      };
    },
    remove: () => Promise.resolve(),
  };
}
