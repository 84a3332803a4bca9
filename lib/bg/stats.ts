import type { Latency } from "../observe/latency.ts";
import type { DatasetName } from "./dataset.ts";
import type { MirrorStatus } from "./read/status.ts";
import type { RolloutStatus } from "./rollout/status.ts";
import { type LoadCounts, LoadMeter } from "./write/load_meter.ts";

/** What this process knows of a dataset that it writes or mirrors. */
export interface DatasetStats {
  /** As it was given, without the `schemaVersion`. */
  key: string;
  /** Each version of a key is counted apart. */
  schemaVersion?: string;
  /** Of its oldest mirror here, or else of the value that its writer here knows of. */
  state: MirrorStatus["state"];
  /** The time since a load last confirmed the value that `state` describes. */
  ageMs: number | undefined;
  /** Of loads in this process. */
  successes: number;
  /** Of loads in this process. Each failed retry counts. */
  failures: number;
  /** How long the loads in this process took. */
  loadLatency: Latency;
  /** Whether this process has a loader for it, running or not. */
  writing: boolean;
  /** One for each mirror that is open in this process. */
  mirrors: MirrorStatus[];
  /** The roll-out or the halt that its writer or a mirror here knows of. */
  rollout?: RolloutStatus;
}

export function datasetStats(
  name: DatasetName,
  writer: (LoadCounts & Pick<DatasetStats, "state" | "ageMs" | "rollout">) | undefined,
  mirrors: MirrorStatus[],
  mirrorsRollout: RolloutStatus | undefined,
): DatasetStats {
  const [oldest = writer!] = mirrors.toSorted((a, b) =>
    (b.ageMs ?? Number.MAX_VALUE) - (a.ageMs ?? Number.MAX_VALUE)
  );
  const { state, ageMs } = oldest;
  const { rollout = mirrorsRollout, ...counts } = {
    rollout: undefined,
    ...writer ?? new LoadMeter().read(),
  };
  return {
    ...name,
    ...counts,
    state,
    ageMs,
    writing: !!writer,
    mirrors,
    ...rollout && { rollout },
  };
}
