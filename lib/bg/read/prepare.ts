import { LastgoodError, messageOf } from "../../base/errors.ts";
import { deepFreezeInSlices } from "../../base/freeze.ts";
import type { DatasetContext } from "../context.ts";
import { applySchema, withinSchemaTime } from "../standard_schema.ts";
import { loadTable, type TableLoad } from "../table/loader.ts";
import type { TableVersion } from "../../table/version.ts";
import type { ReadSettings } from "./options.ts";

export interface Prepared {
  /** What `get()` returns. */
  readonly value: unknown;
  /** For a table, what the next version is built from. */
  readonly data?: TableVersion;
}

/** Makes stored bytes ready to serve: decoded, checked, selected and frozen. */
export async function prepare<T>(
  context: DatasetContext<T>,
  { select, freeze, indexes }: ReadSettings<T>,
  stored: Pick<TableLoad, "bytes" | "source" | "from" | "check">,
): Promise<Prepared> {
  const { serializer, schema, clock, dataset } = context;
  try {
    if (!dataset.table && !schema && !select) {
      return { value: await serializer.unpack(stored.bytes, { freeze }) };
    }
    // A schema or `select` may change the value that it is given, so it is frozen afterwards.
    const data = dataset.table && await loadTable(context, { ...stored, indexes, freeze });
    let value = data ? data.toTable() : await serializer.unpack(stored.bytes);
    if (schema && !data) value = await withinSchemaTime(clock, applySchema(schema, value));
    if (select) value = await select(value as T);
    if (freeze) await deepFreezeInSlices(value);
    return { value, data };
  } catch (cause) {
    if (cause instanceof LastgoodError) throw cause;
    throw new LastgoodError("REJECTED", `Cannot use the value: ${messageOf(cause)}`, { cause });
  }
}
