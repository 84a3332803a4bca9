import type { Backend } from "../backend/backend.ts";
import type { DatasetStore } from "../backend/dataset_store.ts";
import type { Feed } from "./feed.ts";
import { parseRecord } from "./record/record.ts";
import { sourceOf } from "./table/download.ts";
import type { SegmentSource } from "./table/manifest.ts";

/** One dataset of Redis or of the embedded backend, as a reader sees it. */
export function backendFeed({ datasets, now }: Backend, id: string): Feed {
  return {
    now,
    record: async () => parseRecord(await datasets.read(id)),
    value: (version) => datasets.fetch(id, version),
    async recordWithValues() {
      const { record, values } = await datasets.readAll(id);
      return { record: parseRecord(record), values };
    },
    part: (segment, index) => datasets.parts.get(id, segment.id, index),
    watch: (watcher) =>
      datasets.watch(id, {
        announced(bytes, carried) {
          let record;
          try {
            record = parseRecord(bytes);
          } catch {
            return watcher.resync();
          }
          watcher.announced(record, carried);
        },
        resync: () => watcher.resync(),
      }),
  };
}

export function backendSource(store: DatasetStore, id: string): SegmentSource {
  return sourceOf((segment, index) => store.parts.get(id, segment.id, index));
}
