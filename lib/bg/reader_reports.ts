import type { ReaderNote, ReaderReport, Trial } from "../backend/dataset_store.ts";
import { Alarm } from "../base/clock.ts";
import { newInstanceId } from "../base/instance.ts";
import { atMost, once } from "../base/wait.ts";
import type { Context } from "./context.ts";
import type { Reports } from "./read/context.ts";
import { type MirrorNote, RENEW_MS } from "./record/reader_note.ts";

/** Changes are gathered for this long, so that a fast dataset costs no write per version. */
const GATHER_MS = 500;
/** A version is reported before it is taken, for this many in a row, and then for one in this time. */
const AHEAD = { burst: 3, everyMs: 5000 };
/** A read-only user is unlikely to become anything else soon. */
const REFUSED_MS = 600_000;
/** A goodbye that is lost makes a reader in a roll-out count as failed, so it is given longer. */
const GOODBYE_MS = { usual: 200, inTrial: 2000 };

interface Reported {
  readonly report: ReaderReport;
  /** Rises with each report that is sent ahead, and limits their rate. */
  readonly aheadUntil: number;
  isStored: boolean;
}

/** Tells operators and roll-outs which versions this service's mirrors hold. */
export class ReaderReports {
  readonly #context: Context;
  readonly #mirrorsOf: (id: string) => MirrorNote[];
  readonly #self = once(newInstanceId);
  readonly #reported = new Map<string, Reported>();
  readonly #closedTrials = new Map<string, Trial>();
  readonly #changed = new Set<string>();
  readonly #sending = new Set<Promise<boolean>>();
  readonly #soon: Alarm;
  readonly #renewal: Alarm;
  readonly #stopResync: () => void;
  #quietUntil = 0;

  constructor(context: Context, mirrorsOf: (id: string) => MirrorNote[]) {
    this.#context = context;
    this.#mirrorsOf = mirrorsOf;
    this.#soon = new Alarm(context.clock);
    this.#renewal = new Alarm(context.clock);
    // After an outage every note is old, and would soon count as that of a lost reader.
    this.#stopResync = context.backend.onResync(() => this.#renewAll());
  }

  for(id: string): Reports {
    return {
      reader: this.#self,
      note: () => noteOfService(this.#mirrorsOf(id)),
      soon: () => this.#later(id),
      beforeTaking: () => this.#ahead(id),
      now: () => this.#send(id, noteOfService(this.#mirrorsOf(id))),
    };
  }

  /** Call it once a mirror has closed, with its last note. */
  closed(id: string, last: MirrorNote): void {
    const note = noteOfService(this.#mirrorsOf(id));
    // A service closes its mirrors one by one, and the last may not be the one that had the trial.
    const trial = worstTrial([last.trial, this.#closedTrials.get(id)]);
    if (note && trial) this.#closedTrials.set(id, trial);
    else this.#closedTrials.delete(id);
    this.#send(id, note ?? (trial && { ...last, trial, hasLeft: true }));
  }

  async close(timeoutMs: number): Promise<void> {
    this.#stopResync();
    this.#soon.clear();
    this.#renewal.clear();
    if (this.#sending.size === 0) return;
    const isInTrial = [...this.#reported.values()].some(({ report }) => report.note?.hasLeft);
    const ms = Math.min(GOODBYE_MS[isInTrial ? "inTrial" : "usual"], timeoutMs);
    await atMost(this.#context.clock, ms, Promise.all(this.#sending));
  }

  #later(id: string): void {
    if (this.#changed.size === 0) this.#soon.set(GATHER_MS, () => this.#flush());
    this.#changed.add(id);
  }

  #flush(): void {
    for (const id of this.#changed) {
      const note = noteOfService(this.#mirrorsOf(id));
      const before = this.#reported.get(id);
      if (note && !(before?.isStored && saysTheSame(note, before.report.note!))) {
        this.#send(id, note);
      }
    }
    this.#changed.clear();
  }

  /** It names the version as held, which it nearly always is a moment later. Then no second report is needed. */
  #ahead(id: string): void {
    const now = this.#context.clock.monotonic();
    const until = Math.max(now, this.#reported.get(id)?.aheadUntil ?? 0) + AHEAD.everyMs;
    const note = noteOfService(this.#mirrorsOf(id));
    this.#later(id);
    if (note?.taking === undefined || until > now + AHEAD.burst * AHEAD.everyMs) return;
    this.#send(id, { ...note, version: note.taking, taking: undefined }, until);
  }

  #renewAll(): void {
    for (const [id, { report }] of this.#reported) {
      if (report.note?.hasLeft) this.#reported.delete(id);
      else this.#send(id, noteOfService(this.#mirrorsOf(id)));
    }
    if (this.#reported.size > 0) this.#renewal.set(RENEW_MS, () => this.#renewAll());
  }

  #send(id: string, note: MirrorNote | undefined, aheadUntil?: number): Promise<boolean> {
    const { backend, clock } = this.#context;
    const before = this.#reported.get(id);
    if (!note && (!before || before.report.note?.hasLeft)) return Promise.resolve(true);
    if (this.#reported.size === 0) this.#renewal.set(RENEW_MS, () => this.#renewAll());
    const reader = this.#self();
    const now = note && {
      report: { reader, version: note.version, note: { reader, ...note } },
      aheadUntil: aheadUntil ?? before?.aheadUntil ?? 0,
      isStored: false,
    };
    if (now) this.#reported.set(id, now);
    else if (this.#reported.delete(id) && this.#reported.size === 0) this.#renewal.clear();
    if (clock.monotonic() < this.#quietUntil) return Promise.resolve(false);

    const sending = backend.datasets.reportReader(id, { before: before?.report, now: now?.report })
      .then((isStored) => {
        if (!isStored) this.#quietUntil = clock.monotonic() + REFUSED_MS;
        if (now) now.isStored = isStored;
        return isStored;
      }, () => false).finally(() => this.#sending.delete(sending));
    this.#sending.add(sending);
    return sending;
  }
}

/** A service reports as one reader, and its worst mirror speaks for it. */
function noteOfService(notes: MirrorNote[]): MirrorNote | undefined {
  if (notes.length <= 1) return notes[0];
  const [worst] = notes.toSorted((a, b) =>
    Number(!!b.refusal) - Number(!!a.refusal) || a.version - b.version
  );
  const joined = notes.flatMap(({ joinedAt }) => joinedAt ?? []);
  const trial = worstTrial(notes.map(({ trial }) => trial));
  const isInAll = notes.every((note) =>
    note.joinedAt === undefined || note.trial?.id === trial?.id
  );
  return {
    ...worst,
    taking: notes.find(({ taking }) => taking !== undefined)?.taking,
    joinedAt: joined.length > 0 ? Math.min(...joined) : undefined,
    trial: trial && !isInAll ? { ...trial, heldAt: undefined } : trial,
  };
}

/** A failure speaks first, then a mirror that does not hold the candidate yet, then the last to take it. */
function worstTrial(trials: (Trial | undefined)[]): Trial | undefined {
  const badness = ({ failure, heldAt }: Trial): number =>
    failure !== undefined ? 2 ** 53 : heldAt ?? 2 ** 52;
  return trials.flatMap((trial) => trial ?? []).sort((a, b) =>
    b.id - a.id || badness(b) - badness(a)
  )[0];
}

/** When a mirror looks next changes with every look, and can wait for the next renewal. */
function saysTheSame(note: MirrorNote, { reader: _, ...stored }: ReaderNote): boolean {
  return JSON.stringify({ ...note, dueAt: 0 }) === JSON.stringify({ ...stored, dueAt: 0 });
}
