import type { DatasetContext } from "../../context.ts";
import type { Content } from "./content.ts";
import { TableContent } from "./table/table.ts";
import { ValueContent } from "./value/value.ts";

export function createContent<T>(context: DatasetContext<T>): Content<T> {
  return context.dataset.table
    ? new TableContent(context) as Content<T>
    : new ValueContent(context);
}
