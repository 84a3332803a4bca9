import type { DatasetContext } from "../../context.ts";
import { TableProducer } from "./table/table.ts";
import type { Producer } from "./content.ts";
import { ValueProducer } from "./value/value.ts";

export function createProducer<T>(context: DatasetContext<T>): Producer<T> {
  return context.dataset.table
    ? new TableProducer(context) as Producer<T>
    : new ValueProducer(context);
}

/** Whether a producer would treat a value just as one made for `other` would. */
export function fits(
  { context: { dataset } }: Producer<unknown>,
  { dataset: other }: DatasetContext,
): boolean {
  return dataset.schema === other.schema && dataset.codec === other.codec &&
    dataset.table?.key === other.table?.key && dataset.table?.maxBytes === other.table?.maxBytes;
}
