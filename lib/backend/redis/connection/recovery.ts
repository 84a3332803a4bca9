import { systemClock } from "../../../base/clock.ts";
import { atMost, ignore } from "../../../base/wait.ts";
import { RECOVERY_MS } from "../../backend.ts";
import { primariesOf } from "./client.ts";
import type { Link } from "./link.ts";

/** A Cluster's shard can restart while our link stays up, so there the answer is not kept for long. */
const CLUSTER_ANSWER_MS = 1000;
const SHARD_MS = 250;

interface Server {
  readonly runId: string;
  /** No later than this, on the monotonic clock. Unset if it is known to have started empty. */
  readonly restoredAt?: number;
}

/** Knows whether Redis has just come back, perhaps with older data. */
export class Recovery {
  readonly #link: Link;
  readonly #isCluster: boolean;
  #reconnectedAt = -Infinity;
  #runIds: string | undefined;
  #answer: { askedAt: number; until: Promise<number> } | undefined;

  constructor(link: Link, isCluster: boolean) {
    this.#link = link;
    this.#isCluster = isCluster;
  }

  reconnected(): void {
    this.#reconnectedAt = performance.now();
    this.#answer = undefined;
  }

  async leftMs(): Promise<number> {
    const now = performance.now();
    if (!this.#answer || (this.#isCluster && now - this.#answer.askedAt > CLUSTER_ANSWER_MS)) {
      this.#answer = { askedAt: now, until: this.#ask() };
    }
    return Math.max(0, await this.#answer.until - performance.now());
  }

  async #ask(): Promise<number> {
    const servers: Server[] = [];
    await this.#link.call((client) => {
      const asking = Promise.allSettled(
        primariesOf(client).map(async (node) => {
          const sections = await Promise.all([node.info("server"), node.info("persistence")]);
          servers.push(parseInfo(sections.join("\n")));
        }),
      );
      return this.#isCluster ? atMost(systemClock, SHARD_MS, asking) : asking.then(ignore);
    }).catch(ignore);
    // Where INFO is denied, any reconnect may have been to another server.
    const runIds = servers.map(({ runId }) => runId).sort().join() || undefined;
    const isSame = runIds !== undefined && runIds === this.#runIds;
    this.#runIds = runIds;
    const restoredAt = servers.map(({ restoredAt = -Infinity }) => restoredAt);
    return RECOVERY_MS + Math.max(isSame ? -Infinity : this.#reconnectedAt, ...restoredAt);
  }
}

function parseInfo(info: string): Server {
  const field = (name: string): string | undefined =>
    new RegExp(`^${name}:(\\w+)`, "m").exec(info)?.[1];
  const startedEmpty = field("rdb_last_load_keys_loaded") === "0" && field("aof_enabled") === "0";
  // The uptime is a difference of whole seconds, and so can be up to one too long.
  const upMs = 1000 * Math.max(0, Number(field("uptime_in_seconds") ?? Infinity) - 1);
  return {
    runId: field("run_id") ?? "",
    restoredAt: startedEmpty ? undefined : performance.now() - upMs,
  };
}
