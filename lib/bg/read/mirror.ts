// The way of one version into a reader. It goes on from the commit in write/cycle.ts.
import { closedError, hasCode, LastgoodError, messageOf, toError } from "../../base/errors.ts";
import { show } from "../../base/text.ts";
import { backoff } from "../../base/wait.ts";
import type { Carried } from "../feed.ts";
import { kindOf } from "../kind.ts";
import type { DatasetRecord, Entry } from "../record/record.ts";
import { pinnedEntry, wasServed } from "../record/served.ts";
import type { Snapshot } from "../snapshots/format.ts";
import { Canary } from "./canary.ts";
import type { MirrorContext } from "./context.ts";
import { decide, fallbacksFor, type News, refusalOf, type Step } from "./decide.ts";
import { lostChanges } from "./loss.ts";
import type { ReadSettings } from "./options.ts";
import { Rebaser } from "./rebaser.ts";
import { SelectFailure } from "./selector.ts";
import {
  EMPTY,
  type MirrorState,
  type Source,
  withRecord,
  withRefusal,
  withRenewal,
  withVersion,
} from "./state.ts";
import { type Download, type Ready, VersionLoader } from "./version_loader.ts";

/** A record that has reached the mirror. */
export interface Update extends Download {
  readonly record: DatasetRecord;
  readonly source: Source;
}

/** Where a mirror's values go. */
export interface Outlet {
  changed(value: unknown, previous: unknown): void;
  /** The value of the same version, in less memory. */
  replaced(value: unknown): void;
}

/** These say nothing against the version. It will come within reach, or be replaced. */
const OUT_OF_REACH = ["NOT_FOUND", "UNAVAILABLE", "CLOSED"];
const RETRY_MS = { first: 500, max: 60_000 };

/** Holds one dataset's last good value, and moves it to the version that the record calls for. */
export class LocalMirror<T> {
  readonly canary: Canary | undefined;
  readonly #context: MirrorContext<T>;
  readonly #loader: VersionLoader<T>;
  readonly #rebaser: Rebaser<T>;
  readonly #outlet: Outlet;
  #state = EMPTY;
  #current: Ready | undefined;
  /** While the mirror holds a candidate: the stable version, so that going back needs no download. */
  #stable: { version: number; ready: Ready } | undefined;
  #closed = false;

  constructor(
    context: MirrorContext<T>,
    settings: ReadSettings<T>,
    outlet: Outlet,
  ) {
    const { reports, clock, feed } = context;
    this.canary = reports && settings.canary ? new Canary(reports, clock, feed.now) : undefined;
    this.#context = context;
    this.#loader = new VersionLoader(context, settings, () => this.checkOpen());
    this.#outlet = outlet;
    this.#rebaser = new Rebaser(context, settings, {
      data: () => this.#current?.data,
      isBusy: () => this.#state.taking !== undefined,
      checkOpen: () => this.checkOpen(),
      replace: (data) => {
        this.#current = { data, value: settings.select ? this.value : data.toValue() };
        outlet.replaced(this.value);
      },
    });
  }

  get state(): MirrorState {
    return this.#state;
  }

  get value(): unknown {
    return this.#current?.value;
  }

  /** Rejects if the mirror cannot use the version that it should hold. It never loses its value. */
  async follow(update: Update): Promise<void> {
    // 1. Learn. The record came in an announcement, or was read on the mirror's schedule
    //    (follower.ts), or from a snapshot (snapshot_follower.ts). It may invite the mirror to try
    //    a version that is being rolled out.
    this.#learn(update.record, update.source);
    if (update.source === "live" && this.canary?.isInvited) await this.canary.accept();

    // 2. Decide. The mirror wants that candidate, or else the pinned or the latest version. If it
    //    holds that version already, it only renews what it knows of its age.
    const step = decide(this.#state, this.#newsOf(update));
    if (this.#closed || step.action === "stay") return;
    if (step.action === "renew") return this.#renew(step);
    const { entry } = step;

    try {
      if (step.action === "refuse") throw step.error;
      // 3. Fetch and prepare, while requests go on seeing the old value (version_loader.ts). A plain
      //    value is decoded. For a table, the deltas since the held version are downloaded and
      //    applied to a copy of it. Then come the schema, `select` and freezing.
      const ready = await this.#load(entry, update);

      // 4. Decide again. Meanwhile a pin may have arrived, or a later version may have been served.
      const again = decide(this.#state, { ...this.#newsOf(update), carried: entry.version });
      if (this.#closed || again.action === "stay" || again.entry.version !== entry.version) return;
      if (again.action === "renew") return this.#renew(again);

      // 5. Swap.
      if (again.action === "take") this.#swap(entry, again.source, ready, update);
    } catch (error) {
      if (update.source === "snapshot" || isOutOfReach(error)) throw error;
      if (decide(this.#state, this.#newsOf(update)).action === "stay") return;
      // 6. If the version does not work here, a mirror that has no usable one falls back on an earlier.
      this.canary?.failed(entry.version, error);
      await this.#fallBack(entry, update);
      this.#state = { ...this.#state, failure: { entry, error: toError(error) } };
      throw error;
    }
  }

  /** Takes in an announcement's pin and delta at once, even while another version is being prepared. */
  hear(record: DatasetRecord, carried: Carried | undefined): void {
    this.#learn(record, "live");
    try {
      if (carried) {
        this.#loader.segments.note(kindOf(this.#context.dataset).segmentsIn(carried.bytes));
      }
    } catch {
      // `follow` reports what is wrong with those bytes.
    }
  }

  /**
   * Notes that the program cannot work with the held version, and returns whether that is news.
   * Requests go on failing after the mirror has gone back, if they began on the bad version or if
   * the data was never the cause. So the version that it went back to cannot be rejected in turn.
   */
  reject(cause: unknown, version?: number): boolean {
    const { held, known } = this.#state;
    if (!held || held.isFallback || this.#closed) return false;
    if (version !== undefined && version !== held.version) return false;
    if (refusalOf(this.#state, held.entry, this.#context.feed.now())) return false;
    const error = new LastgoodError(
      "REJECTED",
      `The program rejected the value: ${messageOf(cause)}`,
      { cause },
    );
    const refusal = { version: held.entry.version, error, rejectedAtPin: known.pin?.stamp ?? 0 };
    this.#state = { ...withRefusal(this.#state, refusal), failure: { entry: held.entry, error } };
    this.canary?.failed(held.entry.version, error);
    return true;
  }

  /** While the feed is out of reach, a snapshot from any fleet is better than nothing. */
  lostContact(): void {
    this.#state = { ...this.#state, liveOrigin: undefined };
  }

  /** Drops a pin from a snapshot that cannot be used, since it would only keep the mirror empty. */
  forgetPin(pin: DatasetRecord["pin"]): void {
    const { held, known } = this.#state;
    if (held || known.pin !== pin) return;
    this.#state = { ...this.#state, known: { ...known, pin: undefined } };
  }

  /** Gives refused versions another chance, but not those that the program has rejected. */
  clearRefusals(): void {
    const refusals = this.#state.refusals.filter(({ rejectedAtPin }) =>
      rejectedAtPin !== undefined
    );
    this.#state = { ...this.#state, refusals };
  }

  close(): void {
    this.#closed = true;
    this.#stable = undefined;
    this.canary?.close();
  }

  checkOpen(): void {
    if (this.#closed) throw closedError(`the mirror of ${show(this.#context.name.key)}`);
  }

  #learn(record: DatasetRecord, source: Source): void {
    this.#state = withRecord(this.#state, record, source);
    if (source === "live" && !this.#closed) this.canary?.hear(this.#state.known.pin?.rollout);
  }

  #newsOf({ record: { latest, earlier, origin }, source, carried }: Update): News {
    const [trial, now] = [this.canary?.place, this.#context.feed.now()];
    return { latest, earlier, origin, source, carried: carried?.version, trial, now };
  }

  async #load(entry: Entry, update: Update): Promise<Ready> {
    const { version } = entry;
    if (version === this.#stable?.version) return this.#stable.ready;
    const moving = this.#rebaser.finish();
    if (moving) await moving;
    const { held } = this.#state;
    const data = held?.isForeign ? undefined : this.#current?.data;
    this.#state = { ...this.#state, taking: version };
    if (update.source === "live") this.#context.reports?.beforeTaking();
    try {
      return await this.#loader.load(entry, data && { version: held!.entry.version, data }, update);
    } catch (error) {
      if (!isOutOfReach(error)) this.#noteRefusal(version, toError(error), update.source);
      throw error;
    } finally {
      if (this.#state.taking === version) this.#state = { ...this.#state, taking: undefined };
    }
  }

  #noteRefusal(version: number, error: Error, source: Source): void {
    // Damaged bytes get repaired, and the follower has its own back-off for those.
    if (hasCode(error, "DAMAGED") && !(error instanceof SelectFailure)) return;
    const mayPass = error instanceof SelectFailure || hasCode(error, "TIMEOUT");
    if (mayPass && source === "snapshot") return;
    const count =
      (this.#state.refusals.find((each) => each.version === version)?.retry?.count ?? 0) + 1;
    const at = this.#context.feed.now() + backoff(count, RETRY_MS.first, RETRY_MS.max);
    this.#state = withRefusal(this.#state, {
      version,
      error,
      retry: mayPass ? { at, count } : undefined,
    });
  }

  async #fallBack(failed: Entry, update: Update): Promise<void> {
    const candidates = (): Entry[] =>
      this.#closed ? [] : fallbacksFor(this.#state, this.#newsOf(update), failed);
    for (const entry of candidates()) {
      const ready = await this.#load(entry, update).catch(() => undefined);
      const isStillWanted = candidates().some(({ version }) => version === entry.version);
      if (ready && isStillWanted) return this.#swap(entry, "live", ready, update, true);
    }
  }

  /** `changed` replaces the one reference that `mirror.get()` returns (handle.ts), and calls the listeners. */
  #swap(
    entry: Entry,
    source: Source,
    { bytes, ...ready }: Ready,
    { segments }: Download,
    isBack = false,
  ): void {
    const { held, known } = this.#state;
    const previous = this.#current;
    const stable = pinnedEntry(known)?.version;
    const leavesStable = known.pin?.rollout?.version === entry.version &&
      held?.entry.version === stable;
    this.#stable = leavesStable && previous ? { version: stable!, ready: previous } : undefined;
    const loss = source === "live" ? lostChanges(this.#state, entry) : undefined;
    const downloaded = this.#loader.segments.reached(entry.version);
    this.#current = ready;
    this.#state = { ...withVersion(this.#state, entry, source, isBack), loss };
    this.#saveSnapshot(bytes && { bytes, source: downloaded });
    this.canary?.holds(entry.version);
    this.#outlet.changed(ready.value, previous?.value);
    this.#rebaser.took(bytes && { bytes, source: segments });
  }

  #renew({ entry, source }: Extract<Step, { action: "renew" }>): void {
    this.#state = withRenewal(this.#state, entry, source);
    if (!this.#state.known.pin?.rollout || wasServed(this.#state.known, entry)) {
      this.#stable = undefined;
    }
    this.#saveSnapshot();
    this.#rebaser.resume();
    this.canary?.holds(entry.version);
  }

  /** Only what is served to all is saved. A candidate, or a version that was fallen back on, is not. */
  #saveSnapshot(stored?: Pick<Snapshot, "bytes" | "source">): void {
    const { snapshots, id } = this.#context;
    const { held, known } = this.#state;
    const { entry, source } = held!;
    const pinned = pinnedEntry(known);
    if (source !== "live" || (pinned && pinned.version !== entry.version)) return;
    snapshots?.save(id, { entry, ...known, ...stored });
  }
}

function isOutOfReach(error: unknown): boolean {
  return hasCode(error, ...OUT_OF_REACH) && !(error instanceof SelectFailure);
}
