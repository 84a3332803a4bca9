import { startAgent } from "./agent.js";
import { LEASE_MS } from "./fleet.js";
import { OTHER, SAME } from "./process.js";
import { startRedis } from "./redis.js";
import { RELEASES, releasesSince, releaseTest, startReleased } from "./release.js";

/**
 * Defines the test twice for each release from `since` on, so that the release and today's code each
 * play each role. `body` gets two agents on one Redis, that Redis, and the scope.
 */
export function bothWays(name, body, { since = RELEASES[0] } = {}) {
  for (const release of releasesSince(since)) {
    for (const releasedFirst of [true, false]) {
      releaseTest(
        `${releasedFirst ? `${release}, then today` : `today, then ${release}`}: ${name}`,
        async (scope) => {
          const redis = await startRedis(scope);
          const options = { redis: redis.url, lease: LEASE_MS, redisTimeout: "30s" };
          const pair = await Promise.all([
            startReleased(scope, release, OTHER, options),
            startAgent(scope, SAME, options),
          ]);
          await body(...releasedFirst ? pair : pair.reverse(), redis, scope);
        },
      );
    }
  }
}
