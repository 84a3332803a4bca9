import type { Stats } from "node:fs";
import { open, stat } from "node:fs/promises";
import { setTimeout as sleep } from "node:timers/promises";
import type { Chunks } from "./chunks.ts";
import { loadFailure } from "./content.ts";
import type { Opened } from "./source.ts";

const CHUNK_BYTES = 65_536;
/** File times move in steps. A second write within the same step would leave them as they are. */
const TIME_STEP_MS = { usual: 20, wholeSeconds: 2000 };
const REASONS: Record<string, string> = {
  ENOENT: "there is no such file",
  EACCES: "this process may not read it",
};

/** Resolves to nothing if the file is still as `held` describes it. */
export async function openFile(
  name: string,
  held: { mark?: string } | undefined,
  signal: AbortSignal,
): Promise<Opened<{ mark?: string }> | undefined> {
  const stats = await stat(name).catch((error) => {
    throw loadFailure(name, REASONS[error.code] ?? error);
  });
  // Opening a pipe would block for good.
  if (!stats.isFile()) throw loadFailure(name, "it is not a regular file");
  if (markOf(stats) === held?.mark) return undefined;
  const note = {};
  return { name, note, chunks: read(name, signal, (mark) => Object.assign(note, { mark })) };
}

async function* read(path: string, signal: AbortSignal, marked: (mark: string) => void): Chunks {
  // One handle throughout, so that a rename or a swapped symlink cannot mix two files.
  const file = await open(path).catch((error) => Promise.reject(REASONS[error.code] ?? error));
  try {
    const before = await file.stat();
    const stepMs = TIME_STEP_MS[before.ctimeMs % 1000 === 0 ? "wholeSeconds" : "usual"];
    const ageMs = Date.now() - before.ctimeMs;
    if (ageMs < stepMs) await sleep(Math.min(stepMs, stepMs - ageMs), undefined, { signal });
    let length = 0;
    while (true) {
      signal.throwIfAborted();
      const { buffer, bytesRead } = await file.read(
        new Uint8Array(CHUNK_BYTES),
        0,
        CHUNK_BYTES,
        null,
      );
      if (bytesRead === 0) break;
      length += bytesRead;
      yield buffer.subarray(0, bytesRead);
    }
    const after = await file.stat();
    // Replacing a file by a rename changes the old one's ctime, but not its content.
    const ctimeMs = after.nlink === before.nlink ? after.ctimeMs : before.ctimeMs;
    if (
      markOf({ ...before, size: after.size, mtimeMs: after.mtimeMs, ctimeMs }) !== markOf(before)
    ) {
      throw new Error("the file changed while it was read. Write a new file, and rename it");
    }
    if (length === 0) throw new Error("the file is empty");
    marked(markOf(before));
  } finally {
    await file.close();
  }
}

/** With ctime, since a copy can keep the size and the mtime of what it replaces. */
function markOf(stats: Pick<Stats, "ino" | "size" | "mtimeMs" | "ctimeMs">): string {
  return [stats.ino, stats.size, stats.mtimeMs, stats.ctimeMs].join(" ");
}
