// The wait behind `mirror.ready()`.
import { formatDuration } from "../../base/duration.ts";
import { hasCode, LastgoodError } from "../../base/errors.ts";
import { show } from "../../base/text.ts";
import { ignore, type Notifier } from "../../base/wait.ts";
import { nameOf } from "../dataset.ts";
import type { DatasetRecord } from "../record/record.ts";
import { hasReached, obstacleTo, type Wanted } from "./at_least.ts";
import type { MirrorContext } from "./context.ts";
import type { LocalMirror } from "./mirror.ts";

/** What the wait needs of a follower. */
interface Following<T> {
  readonly mirror: LocalMirror<T>;
  readonly progress: Notifier;
  pull(): Promise<void>;
  record(): DatasetRecord | undefined;
  error(): Error | undefined;
}

/** For a mirror without `push`, and for an input, whose announcements the mirror does not hear. */
const POLL_MS = 250;

export async function untilReady<T>(
  { clock, name, recordOf }: MirrorContext<T>,
  following: Following<T>,
  { timeoutMs, signal, wanted }: { timeoutMs: number; signal?: AbortSignal; wanted?: Wanted },
): Promise<void> {
  const { mirror, progress } = following;
  const deadline = clock.monotonic() + timeoutMs;
  const notReady = (when: string, cause: Error | undefined): LastgoodError => {
    const input = wanted?.of ? ` of ${show(nameOf(wanted.of).key)}` : "";
    const lack = wanted ? `has not reached version ${wanted.atLeast}${input}` : "has no value";
    return new LastgoodError(
      "NOT_READY",
      `${show(name.key)} ${lack}${when}${cause ? `. ${cause.message}` : ""}`,
      { cause },
    );
  };

  // An obstacle counts only if it is seen by a read that began after this call.
  let look: { input?: DatasetRecord } | undefined;
  let nextLookAt = -Infinity;
  async function lookAgain(): Promise<void> {
    const [input] = await Promise.all([
      wanted!.of ? recordOf?.(wanted!.of) : undefined,
      following.pull().catch((error) => hasCode(error, "UNAVAILABLE") && Promise.reject(error)),
    ]);
    look = { input };
  }

  signal?.throwIfAborted();
  while (!(wanted ? hasReached(mirror.state, wanted) : mirror.state.held)) {
    mirror.checkOpen();
    const [now, record] = [clock.monotonic(), following.record()];
    const obstacle = look && record && obstacleTo(wanted!, mirror.state, record, look.input);
    if (obstacle) throw notReady("", obstacle);
    if (now >= deadline) throw notReady(` after ${formatDuration(timeoutMs)}`, following.error());
    if (wanted && now >= nextLookAt) {
      nextLookAt = Infinity;
      lookAgain().catch(ignore).then(() => {
        nextLookAt = clock.monotonic() + POLL_MS;
        progress.notify();
      });
    }
    await progress.wait(clock, Math.min(deadline, wanted ? nextLookAt : Infinity) - now, signal);
    signal?.throwIfAborted();
  }
}
