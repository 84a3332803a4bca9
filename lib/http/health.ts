import { internalsOf } from "../service/internals.ts";
import type { Service } from "../service/service.ts";
import { type AsyncHandler, isRead, json, onlyReads } from "./handler.ts";

/** The body of {@linkcode health}'s answer. */
export interface HealthReport {
  /** True once every mirror has a value, until the service closes. If false, the answer is a 503. */
  ready: boolean;
  /** `degraded` is ready, but with something stale or empty, a mirror that is failing, or no Redis. */
  status: "ok" | "degraded" | "starting" | "closing";
  /** Unset if the service is embedded. */
  redis?: "up" | "down";
  /** What this process mirrors or writes. */
  datasets: {
    key: string;
    schemaVersion?: string;
    state: "empty" | "fresh" | "stale";
    ageMs?: number;
  }[];
}

/**
 * A readiness probe: 200 once every mirror has a value, and 503 before that or while closing.
 * Stale data and a Redis outage show in the body only. It never waits for Redis.
 */
export function health(service: Service): AsyncHandler {
  const { closing } = internalsOf(service);

  function report(): HealthReport {
    const { redis, datasets: all } = service.stats();
    const filled = all.every(({ mirrors }) => mirrors.every(({ state }) => state !== "empty"));
    const datasets = all.map(({ key, schemaVersion, state, ageMs }) => (
      { key, schemaVersion, state, ageMs }
    ));
    const well = redis !== "down" &&
      all.every(({ state, mirrors }) => state === "fresh" && mirrors.every(({ error }) => !error));
    const status = closing.aborted ? "closing" : !filled ? "starting" : well ? "ok" : "degraded";
    return { ready: filled && !closing.aborted, status, redis, datasets };
  }

  return (request) => {
    const body = report();
    return Promise.resolve(isRead(request) ? json(body.ready ? 200 : 503, body) : onlyReads());
  };
}
