import type { DatasetRecord, Entry } from "./record.ts";

/** The version that a reader should hold. Mirrors, snapshots, status and the command all ask here. */
export function servedEntry(record: Pick<DatasetRecord, "pin" | "latest">): Entry | undefined {
  return pinnedEntry(record) ?? record.latest;
}

/** The version that a pin holds readers to, if there is a pin. */
export function pinnedEntry({ pin }: Pick<DatasetRecord, "pin">): Entry | undefined {
  return pin?.entry;
}
