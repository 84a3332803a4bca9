// A second look at the feed, after a version was replaced between reading its record and fetching it.
import type { Feed } from "../feed.ts";
import { type DatasetRecord, entriesOf } from "../record/record.ts";
import { servedEntry } from "../record/served.ts";
import type { Update } from "./mirror.ts";

const MAX_READ_ALL_BYTES = 8 * 1024 * 1024;

/** Where the stored versions are small enough, it reads them with the record, so that none can be missed again. */
export async function readAgain(feed: Feed, before: DatasetRecord): Promise<Update> {
  const allBytes = entriesOf(before).reduce((sum, { bytes }) => sum + bytes, 0);
  if (allBytes > Math.max(MAX_READ_ALL_BYTES, 5 * (servedEntry(before)?.bytes ?? 0))) {
    return { record: await feed.record(), source: "live" };
  }
  const { record, values } = await feed.recordWithValues();
  const version = servedEntry(record)?.version ?? 0;
  const bytes = values.get(version);
  return { record, source: "live", carried: bytes && { version, bytes } };
}
