/**
 * Mirrors over HTTP, for browsers, edge functions and very large fleets. It needs no Node module.
 *
 * ```ts
 * import { connect } from "lastgood/client";
 *
 * const client = connect("https://example.com/data");
 * const flags = await client.read("flags").ready();
 * flags.get();
 * ```
 *
 * @module
 */

export { browserStore } from "./browser_store.ts";
export { type Client, type ClientOptions, connect } from "./client.ts";
export { type Dataset, defineDataset } from "../bg/dataset.ts";
export type { Mirror } from "../bg/read/handle.ts";
export { defineTable } from "../bg/table/definition.ts";
export { defineTables } from "../bg/table/tables_definition.ts";
export type { Table } from "../table/table.ts";
