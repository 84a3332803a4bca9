import type { Clock } from "../base/clock.ts";
import type { Deserializer } from "../codec/deserializer.ts";
import type { Reporter } from "../observe/reporter.ts";
import type { AnyDataset, DatasetName } from "./dataset.ts";
import type { StandardSchema } from "./standard_schema.ts";

/** What it takes to turn one dataset's stored bytes into a value. It needs no backend. */
export interface DecodeContext<T = unknown> {
  readonly name: DatasetName;
  readonly dataset: Pick<AnyDataset<T>, "schema" | "codec" | "table">;
  readonly serializer: Deserializer;
  readonly schema?: StandardSchema<T>;
  readonly clock: Clock;
  readonly reporter: Reporter;
}
