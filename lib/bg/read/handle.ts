import { checkFunction, checkInteger, checkOptions } from "../../base/check.ts";
import type { RefreshOptions } from "../record/request.ts";
import type { MirrorContext } from "./context.ts";
import { Follower } from "./follower.ts";
import type { ReadSettings } from "./options.ts";
import { type MirrorReadyOptions, parseReadyOptions, parseWanted } from "./ready.ts";
import type { MirrorStatus } from "./status.ts";

/** A local copy of a dataset. `Empty` is what `get()` returns before there is a value. */
export interface Mirror<T, Empty = undefined> {
  /** The last good value. Synchronous, free of I/O, and never throws. */
  get(): T | Empty;
  /**
   * Waits for a value, by default for 30 seconds, and rejects with `NOT_READY` and the cause if none
   * comes. A fallback does not count. With `atLeast`, it rejects at once if that version is not coming.
   */
  ready(options?: MirrorReadyOptions): Promise<Mirror<T, never>>;
  /** How old the value is, and where it came from. It does no I/O. */
  status(): MirrorStatus;
  /** Calls back at each new value, and returns the function that unsubscribes. */
  onChange(listener: (value: T, previous: T | undefined) => unknown): () => void;
  /** Pulls now, and rejects if that fails. On a mirror from `bg.load`, runs the loader first, with these options. */
  refresh(options?: RefreshOptions): Promise<void>;
  /** The same without options, so that it can be passed as an event listener. */
  refresh(): Promise<void>;
  /**
   * Says that a version does not work for this program, by default the one that the mirror holds.
   * The mirror goes back to the version before, if one is stored, and a roll-out of it halts.
   * Any number of calls move it one version. It never rejects for a fault of Redis.
   */
  reject(error: unknown, options?: { version?: number }): Promise<void>;
  /** Stops following. `get()` keeps returning the last value. */
  close(): Promise<void>;
}

/** Starts a mirror, and wraps it in the object that users are given. */
export function createMirror<T>(
  context: MirrorContext<T>,
  settings: ReadSettings<T>,
): { mirror: Mirror<unknown, never>; follower: Follower<T> } {
  const { reporter, name, captureContext } = context;
  const listeners = new Set<(value: unknown, previous: unknown) => unknown>();
  let current: unknown = settings.fallback;

  const follower: Follower<T> = new Follower(context, settings, {
    replaced: (value) => current = value,
    changed(value, previous) {
      const { version, source } = follower.held!;
      current = value;
      for (const listener of [...listeners]) reporter.call(listener, value, previous);
      reporter.emit({ type: "mirror:change", ...name, version, source });
    },
  });

  const mirror: Mirror<unknown, never> = {
    get: () => current,
    async ready(options = {}) {
      const [timeoutMs, signal] = parseReadyOptions(options, ["atLeast", "of"]);
      await follower.ready(timeoutMs, signal, parseWanted(options));
      return mirror;
    },
    status: () => follower.status(),
    onChange(listener) {
      checkFunction("a listener", listener);
      const inContext = captureContext();
      const subscription = (value: unknown, previous: unknown): unknown =>
        inContext(() => listener(value, previous));
      listeners.add(subscription);
      return () => void listeners.delete(subscription);
    },
    refresh: () => follower.refresh(),
    async reject(error, options = {}) {
      checkOptions("mirror.reject()", options, ["version"]);
      if (options.version !== undefined) checkInteger("a version", options.version, 0);
      await follower.reject(error, options.version);
    },
    close: () => Promise.resolve(follower.close()),
  };
  return { mirror, follower };
}
