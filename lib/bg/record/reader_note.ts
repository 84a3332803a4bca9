import type { ReaderNote } from "../../backend/dataset_store.ts";

/** What one mirror tells operators. Its service adds who the reader is. */
export type MirrorNote = Omit<ReaderNote, "reader">;
