import type { DatasetContext } from "../../context.ts";
import type { Content } from "./content.ts";
import { TableContent } from "./table/table.ts";
import { ValueContent } from "./value/value.ts";

export function createContent<T>(context: DatasetContext<T>): Content<T> {
  return context.dataset.table
    ? new TableContent(context) as Content<T>
    : new ValueContent(context);
}

/** Whether `content` treats a value just as one made for `other` would. */
export function fits(
  { context: { dataset } }: Content<unknown>,
  { dataset: other }: DatasetContext,
): boolean {
  return dataset.schema === other.schema && dataset.codec === other.codec &&
    dataset.table?.key === other.table?.key && dataset.table?.maxBytes === other.table?.maxBytes;
}
