import type { ReaderNote } from "../../backend/dataset_store.ts";

/** What one mirror tells operators. Its service adds who the reader is. */
export type MirrorNote = Omit<ReaderNote, "reader">;

/** A reader renews its note this often. */
export const RENEW_MS = 10_000;
/** One that has not done so for this long has vanished. */
export const VANISHED_MS = 15_000;
