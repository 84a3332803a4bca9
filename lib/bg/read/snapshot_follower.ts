import { hasCode, toError } from "../../base/errors.ts";
import { coalesce } from "../../base/wait.ts";
import type { MirrorContext } from "./context.ts";
import type { DatasetRecord } from "../record/record.ts";
import type { Note } from "../snapshots/format.ts";
import type { LocalMirror } from "./mirror.ts";

/** Feeds a mirror from its snapshot: at the start, and for as long as it gets no live value. */
export class SnapshotFollower<T> {
  readonly #context: MirrorContext<T>;
  readonly #mirror: LocalMirror<T>;
  /** What was downloaded last. If the mirror did not take that, another download would not help. */
  #downloaded: string | undefined;
  #refusal: Error | undefined;

  constructor(context: MirrorContext<T>, mirror: LocalMirror<T>) {
    this.#context = context;
    this.#mirror = mirror;
  }

  /** Why the mirror could not use the last snapshot. */
  get refusal(): Error | undefined {
    return this.#refusal;
  }

  /** Never rejects. */
  readonly read: () => Promise<void> = coalesce(async () => {
    const { snapshots, id, reporter, name } = this.#context;
    const held = this.#mirror.state.held?.entry.version;
    const note = held === undefined && !this.#downloaded ? undefined : await snapshots?.peek(id);
    if (note && note.entry.version === held) {
      this.#refusal = undefined;
      return await this.#mirror.follow({ record: recordOf(note), source: "snapshot" });
    }
    if (note && nameOf(note) === this.#downloaded) return;

    const snapshot = await snapshots?.load(id);
    if (!snapshot || (this.#refusal && nameOf(snapshot) === this.#downloaded)) return;
    this.#downloaded = nameOf(snapshot);
    try {
      const { entry: { version }, bytes, source: segments } = snapshot;
      const record = recordOf(snapshot);
      await this.#mirror.follow({
        record,
        source: "snapshot",
        carried: { version, bytes },
        segments,
      });
      this.#refusal = undefined;
    } catch (thrown) {
      const error = toError(thrown);
      this.#mirror.forgetPin(snapshot.pin);
      // The parts of a table are read as it is loaded, and that may go better next time.
      if (snapshot.entry.table && !hasCode(error, "REJECTED", "UNSUPPORTED", "TOO_LARGE")) {
        this.#downloaded = undefined;
      }
      const repeated = !this.#downloaded && error.message === this.#refusal?.message;
      this.#refusal = error;
      if (!repeated && !hasCode(error, "CLOSED")) {
        reporter.emit({ type: "snapshot:error", ...name, error });
      }
    }
  });
}

function recordOf({ entry, pin, plan, derived, origin }: Note): DatasetRecord {
  return { latest: entry, pin, plan, derived, origin };
}

function nameOf({ entry, pin }: Note): string {
  return `${entry.version} ${pin?.stamp}`;
}
