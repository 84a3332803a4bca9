import type { Backend } from "../backend/backend.ts";
import type { Clock } from "../base/clock.ts";
import type { Serializer } from "../codec/serializer.ts";
import type { Reporter } from "../observe/reporter.ts";
import type { StandardSchema } from "./standard_schema.ts";
import type { AnyDataset, DatasetName } from "./dataset.ts";
import type { Snapshots } from "./snapshots/snapshots.ts";
import type { InContext } from "../base/async_context.ts";
import type { Notifier } from "../base/wait.ts";

/** What a service lends to everything in bg/. */
export interface Context {
  readonly backend: Backend;
  readonly clock: Clock;
  readonly reporter: Reporter;
  readonly leaseMs: number;
  /** Notified when this process gives up a dataset's lease. */
  readonly leaseReleased: Notifier;
  /** Names the Redis and the namespace. Unset if the service is embedded. */
  readonly fleet?: string;
  /** Where writers and mirrors save. */
  readonly snapshots?: Snapshots;
  /** What writers start from, where the backend does not outlive the process. */
  readonly seeds?: Snapshots;
}

/** The same, for the writer or a mirror of one dataset. */
export interface DatasetContext<T = unknown> extends Context {
  readonly id: string;
  readonly name: DatasetName;
  readonly dataset: Pick<AnyDataset<T>, "schema" | "codec" | "table" | "rollout" | "isPlainKey">;
  /** Every call of user code goes through this: the async context of the registration. */
  readonly inContext: InContext;
  readonly serializer: Serializer;
  readonly schema?: StandardSchema<T>;
}
