import { Alarm, type Clock } from "../../base/clock.ts";
import { loadTimedOut } from "../../base/errors.ts";
import { Multimap } from "../../base/multimap.ts";
import { abortable } from "../../base/wait.ts";
import type { Target } from "../call.ts";
import type { Key } from "../key.ts";
import type { ChangeLog } from "../memory/change_log.ts";
import type { Entry } from "../memory/entry.ts";
import { putInDoubt, runIn } from "./doubt.ts";

/** How a flight ends: with an entry that it found, a value that it loaded, or an error. */
export type Result =
  | { readonly found: Entry }
  | { readonly value: unknown }
  | { readonly error: unknown; readonly fallback?: Entry };

/** One load of a key, which all callers share. It has the load's signal and deadline. */
export class Flight {
  readonly target: Target;
  /** The number of the last change before it began. */
  since: number;
  /** Never rejects. */
  result!: Promise<Result>;
  /** The latest entry seen, fresh or stale. */
  old: Entry | undefined;
  /** The function is on the stack, so a call that waited for it now would wait for itself. */
  isCalling = false;
  /** Every caller's signal has aborted. */
  isAbandoned = false;
  /** It was given a value that is in doubt, so its result is not shared. See doubt.ts. */
  isInDoubt = false;
  /** For a refresh: one that began later has ended first. */
  overtakenBy: Flight | undefined;
  readonly #clock: Clock;
  readonly #changes: ChangeLog;
  readonly #controller = new AbortController();
  #callers = 0;
  #timer: Alarm;
  #deadline: { at: number; timeoutMs: number } | undefined;

  /** The timer holds the process open only if a caller is waiting. */
  constructor(
    clock: Clock,
    changes: ChangeLog,
    target: Target,
    old: Entry | undefined,
    isAwaited: boolean,
  ) {
    this.#clock = clock;
    this.#changes = changes;
    this.#timer = new Alarm(clock, { keepAlive: isAwaited });
    this.target = target;
    this.since = changes.begin();
    this.old = old;
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  /** What has happened to the key or its tags since the flight began. */
  get change(): ReturnType<ChangeLog["since"]> {
    const { key, tagMarks } = this.target;
    if (this.since === this.#changes.latest) return undefined;
    return this.#changes.since(this.since, key, [...tagMarks, ...this.old?.tagMarks ?? []]);
  }

  /** The old entry, unless it was invalidated during the flight. */
  get fallback(): Entry | undefined {
    return this.change === "invalidate" ? undefined : this.old;
  }

  /** A caller with no signal, such as a refresh in the background, stays to the end. */
  addCaller(signal?: AbortSignal): void {
    this.#callers++;
    if (!signal) return;
    abortable(signal, this.result).catch((reason) => {
      if (--this.#callers > 0) return;
      this.isAbandoned = true;
      this.#controller.abort(reason);
    });
  }

  /** One deadline covers the wait for another process and the load that may follow it. */
  startTimeout(timeoutMs: number): void {
    if (this.#deadline || timeoutMs === Infinity) return;
    this.#deadline = { at: this.#clock.monotonic() + timeoutMs, timeoutMs };
    this.#arm();
  }

  /** Runs the user's function, until it settles or the signal aborts. */
  async call(load: (signal: AbortSignal) => unknown): Promise<unknown> {
    this.signal.throwIfAborted();
    try {
      this.isCalling = true;
      const loading = Promise.resolve(runIn([this], () => load(this.signal)));
      this.isCalling = false;
      return await abortable(this.signal, loading);
    } finally {
      this.isCalling = false;
      this.stopTimeout();
    }
  }

  stopTimeout(): void {
    this.#deadline = undefined;
    this.#timer.clear();
  }

  /** Still times out, but no longer holds the process open. */
  unref(): void {
    this.#timer.clear();
    this.#timer = new Alarm(this.#clock);
    this.#arm();
  }

  #arm(): void {
    if (!this.#deadline) return;
    const { at, timeoutMs } = this.#deadline;
    this.#timer.set(
      at - this.#clock.monotonic(),
      () => this.#controller.abort(loadTimedOut(timeoutMs)),
    );
  }
}

/** The flights of one cache. */
export class Flights {
  readonly #clock: Clock;
  readonly #changes: ChangeLog;
  readonly #latest = new Map<Key, Flight>();
  readonly #running = new Set<Flight>();
  /** Those that were asked for with `refresh`, oldest first. */
  readonly #refreshes = new Multimap<Key, Flight>();

  constructor(clock: Clock, changes: ChangeLog) {
    this.#clock = clock;
    this.#changes = changes;
  }

  /** A flight that began before an invalidation is never joined. */
  joinable(key: Key): Flight | undefined {
    const flight = this.#latest.get(key);
    return flight && !flight.change && !flight.signal.aborted ? flight : undefined;
  }

  start(
    target: Target,
    old: Entry | undefined,
    isAwaited: boolean,
    run: (flight: Flight) => Promise<Result>,
  ): Flight {
    const flight = new Flight(this.#clock, this.#changes, target, old, isAwaited);
    this.#latest.set(target.key, flight);
    this.#running.add(flight);
    flight.result = run(flight).finally(() => {
      flight.stopTimeout();
      this.#changes.end();
      this.#running.delete(flight);
      if (this.#latest.get(target.key) === flight) this.#latest.delete(target.key);
    });
    return flight;
  }

  /** Like `start`. Loads and reads of the key that are under way store nothing any more, but other refreshes may. */
  startRefresh(
    target: Target,
    old: Entry | undefined,
    run: (flight: Flight) => Promise<Result>,
  ): Flight {
    this.#outdate(target.key);
    const flight = this.start(target, old, true, run);
    this.#refreshes.add(target.key, flight);
    flight.result.then(() => this.#refreshes.delete(target.key, flight));
    return flight;
  }

  /** A refresh has its result. Earlier ones must not replace that, and later ones must not serve what it has replaced. */
  refreshed(flight: Flight, entry: Entry | undefined): void {
    let isLater = false;
    for (const other of this.#refreshes.get(flight.target.key)) {
      if (other === flight) isLater = true;
      else if (isLater) other.old = entry;
      else other.overtakenBy = flight;
    }
    // A read that is on its way may bring the value from before.
    this.#outdate(flight.target.key);
  }

  /** After a wipe. Those that are running may have been given any entry already. */
  putInDoubt(): void {
    for (const flight of this.#running) {
      flight.isInDoubt = true;
      if (flight.old) putInDoubt(flight.old);
    }
  }

  #outdate(key: Key): void {
    const unchanged = [...this.#refreshes.get(key)].filter(({ change }) => !change);
    this.#changes.noteKey("expire", key);
    for (const flight of unchanged) flight.since = this.#changes.latest;
  }

  close(): void {
    for (const flight of this.#running) flight.unref();
  }
}
