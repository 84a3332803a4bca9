import { codeOf, hasCode, LastgoodError, messageOf, toError } from "../../base/errors.ts";
import { thisPlace } from "../../base/instance.ts";
import { ignore } from "../../base/wait.ts";
import type { DatasetContext } from "../context.ts";
import { checkKind, kindOf } from "../kind.ts";
import { withError } from "../record/errors.ts";
import { type DatasetRecord, entriesOf, nextStamp, type Pin } from "../record/record.ts";
import { pinnedEntry } from "../record/served.ts";
import { download } from "../table/download.ts";
import { packedOf } from "../table/members.ts";
import type { Content } from "./content/content.ts";
import { RepairMemory } from "./repair_memory.ts";

/** The dataset that a writer or a publisher writes to, with all that this process keeps of it. */
export interface Target<T = unknown> {
  readonly context: DatasetContext<T>;
  readonly content: Content<T>;
  readonly memory: RepairMemory;
}

export function createTarget<T>(context: DatasetContext<T>, content: Content<T>): Target<T> {
  const target = { context, content, memory: new RepairMemory(context) };
  if (context.snapshots) target.memory.watch(() => saveSnapshot(target));
  return target;
}

/** Saves what mirrors should serve, for readers that have only the snapshots to go by. */
function saveSnapshot<T>(
  { context: { snapshots, id }, memory: { known, values } }: Target<T>,
): void {
  const served = pinnedEntry(known) ? values.pinned : values.latest;
  if (!served || served.entry.seeded) return;
  const { entry, bytes, segments } = served;
  const { pin, plan, derived, origin } = known;
  const source = ({ id }: { id: string }) => Promise.resolve(segments.get(id)!);
  snapshots!.save(id, { entry, bytes, source, pin, plan, derived, origin });
}

/** Starts from the snapshot, where the backend does not outlive the process. */
export async function seedFromSnapshot<T>({ context, content, memory }: Target<T>): Promise<void> {
  const { seeds, id, reporter, name } = context;
  const seed = await seeds?.load(id);
  if (!seed) return;
  const { entry, bytes, pin, source } = seed;
  try {
    checkKind(context, entry);
    const kind = kindOf(entry);
    const segments = await download(kind.segmentsIn(bytes).segments, source);
    await content.segments.restore([{ segments }]);
    const record = { ...kind.mark, latest: { ...entry, seeded: true as const }, pin: seedPin(pin) };
    memory.remember(record, { version: entry.version, bytes, segments });
    seeds!.lookAfter(id);
  } catch (error) {
    // The snapshot is the only copy of the rows, and one changed option must not have it overwritten.
    const isPackedOtherwise = hasCode(error, "UNSUPPORTED") &&
      kindOf(entry) === kindOf(context.dataset);
    if (
      isPackedOtherwise && (entry.table?.packed || (entry.table && packedOf(context).length > 0))
    ) memory.refuseWrites(error);
    reporter.emit({ type: "snapshot:error", ...name, error: toError(error) });
  }
}

/**
 * Puts back the segments that Redis has lost, and resolves to whether there were any. `thorough` also
 * finds those that are garbled.
 */
export async function restoreSegments<T>(
  { context: { reporter, name }, content, memory }: Target<T>,
  stored: DatasetRecord,
  thorough = false,
): Promise<boolean> {
  // Only for versions that the record still names, or we would upload what has just been collected.
  const versions = entriesOf(stored).map(({ version }) => version);
  const named = memory.values.all.filter(({ entry }) => versions.includes(entry.version));
  const hadLost = await content.segments.restore(named, thorough);
  if (hadLost) reporter.emit({ type: "writer:repair", ...name, what: "data" });
  return hadLost;
}

export function collectSegments<T>({ content, memory }: Target<T>): Promise<void> {
  return content.segments.collect(memory.stored, memory.values.all);
}

export function compactInBackground<T>(target: Target<T>): void {
  const { context: { reporter, name }, content, memory } = target;
  if (!memory.values.latest) return;
  content.compactor?.run(memory.values.latest).catch(async (cause) => {
    if (hasCode(cause, "CLOSED")) return;
    const message = `Cannot compact the table, which will be tried again. ${messageOf(cause)}`;
    const error = new LastgoodError(codeOf(cause) ?? "UNAVAILABLE", message, { cause });
    reporter.emit({ type: "writer:error", ...name, error });
    await recordFailure(target, error);
  });
}

/** Lists a failure that is no load's in the dataset's status, if Redis takes that. It does not reject. */
export async function recordFailure<T>(
  { context: { backend }, memory }: Target<T>,
  error: LastgoodError,
  more?: (record: DatasetRecord) => DatasetRecord,
): Promise<void> {
  await memory.update((record) => {
    if (!record.latest) return undefined;
    const [now, message] = [backend.now(), messageOf(error)];
    const failure = { code: error.code, message, lastAt: now, writer: thisPlace() };
    const errors = {
      stamp: nextStamp(record, now),
      list: withError(record.errors?.list ?? [], failure),
    };
    return { record: { ...more?.(record) ?? record, errors } };
  }).catch(ignore);
}

/** A snapshot has only the stable version, so a roll-out cannot go on from it. Halted content stays blocked. */
function seedPin(pin: Pin | undefined): Pin | undefined {
  return pin?.isAutomatic ? { stamp: pin.stamp, blocked: pin.blocked, halt: pin.halt } : pin;
}
