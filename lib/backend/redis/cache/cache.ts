import { asBuffer } from "../../../base/buffer.ts";
import { systemClock } from "../../../base/clock.ts";
import { type CacheBackend, type LoadLocks, outcomeOf } from "../../cache_backend.ts";
import { Stepwise } from "../../stepwise.ts";
import type { Store } from "../../../stores/store.ts";
import { expiry } from "../script.ts";
import { ChangeFeed, type RedisCacheParts } from "./change_feed.ts";
import { RedisMarks } from "./marks.ts";
import { lockScript, OUTCOME_MS, toLua, toText } from "./scripts.ts";
import { RedisSteps } from "./steps.ts";

export function redisCache(parts: RedisCacheParts): CacheBackend {
  const feed = new ChangeFeed(parts);
  const backend = {
    marks: new RedisMarks(parts, feed),
    locks: redisLocks(parts),
    announce: (change) => feed.announce(change),
    listen: (listener) => feed.listen(listener),
    catchUp: () => feed.catchUp(),
  } satisfies Omit<CacheBackend, "steps">;
  const apart = new Stepwise(entriesIn(parts), backend.marks, backend, systemClock);
  return { ...backend, steps: new RedisSteps(parts, feed, apart) };
}

function entriesIn({ link }: RedisCacheParts): Store {
  return {
    async get(key) {
      const [value] = await link.callUrgently((redis) => redis.mgetBuffer(key));
      return value ? { value } : undefined;
    },
    async set(key, value, options) {
      const args = [key, asBuffer(value), ...expiry(options?.ttlMs)];
      await link.callUrgently((redis) => redis.call("set", args), value.length);
    },
    delete: async (key) => void await link.callUrgently((redis) => redis.unlink(key)),
  };
}

/** Not Redlock: losing one of these costs a second load, and nothing more. */
function redisLocks({ link, keys, sharding }: RedisCacheParts): LoadLocks {
  return {
    take: (name, owner, ttlMs, how) =>
      link.callUrgently((redis) =>
        lockScript(redis, [keys.loading(name)], [owner, toLua(ttlMs), how])
      )
        .then(toText),
    holders: (names) =>
      link.callUrgently((redis) => sharding.getMany(redis, names.map((name) => keys.loading(name))))
        .then((holders) => holders.map(toText)),
    release: (name, owner, outcome) =>
      link.callUrgently(async (redis) => {
        if (outcome) {
          await redis.set(keys.loading(outcomeOf(name, owner)), outcome, "PX", OUTCOME_MS);
        }
        await lockScript(redis, [keys.loading(name)], [owner]);
      }),
  };
}
