import { deepFreeze } from "../../base/freeze.ts";
import { loadModule } from "../../base/lazy.ts";
import { Pacer } from "../../base/pacer.ts";
import { damaged } from "../../codec/envelope.ts";
import { decode } from "../../codec/deserializer.ts";
import type { Member } from "../dataset.ts";
import type { DecodeContext } from "../decode_context.ts";
import { applySchema, withinSchemaTime } from "../standard_schema.ts";
import { aboutRow, tableTooLarge } from "./definition.ts";
import { download } from "./download.ts";
import {
  fromNothing,
  fromVersion,
  type Manifest,
  parseManifest,
  type Segment,
  segmentsOf,
  type SegmentSource,
  verifyManifest,
} from "./manifest.ts";
import { NAMES, type TableSet } from "../../table/table_set.ts";
import type { Edit, TableVersion } from "../../table/version.ts";
import { beginEdit, type PackedOptions } from "./editing.ts";
import { memberFinder, membersOf } from "./members.ts";
import type { SegmentCache } from "./segment_cache.ts";
import { latestRows, type RowParts, type Rows } from "./parts.ts";
import { rowHash } from "../../table/row_hash.ts";
import type { TableKey } from "../../table/table.ts";

export interface LoadedTable {
  readonly version: number;
  readonly data: TableVersion;
}

export interface TableLoad extends PackedOptions {
  /** A version's stored manifest. */
  readonly bytes: Uint8Array;
  readonly source: SegmentSource;
  /** The version to start from. Rows that have not changed since keep their identity. */
  readonly from: LoadedTable | undefined;
  /** Deltas that came in announcements. They save a download, and may reach back further than the manifest's. */
  readonly cache?: Pick<SegmentCache, "announced" | "chainFrom">;
  readonly freeze: boolean;
  /** Called before each part. It throws if the work is no longer wanted, or makes it wait. */
  check?(): Promise<void> | void;
  /** Sees each row that is decoded. */
  visit?(member: Member, key: TableKey, row: unknown): void;
  /** A packed table may stay on the base of `from`, since the caller moves it in the background. */
  readonly mayKeepBase?: boolean;
  /** Keeps only keys and hashes, which is all that a delta is built from. Without `visit`, no row is decoded. */
  readonly keysOnly?: boolean;
}

const NO_ROW = Symbol("a row that was not kept");

/** Turns a stored version into a table, in slices. Readers and writers use the same way. */
export async function loadTable(context: DecodeContext, load: TableLoad): Promise<TableVersion> {
  const { serializer, dataset, reporter, name } = context;
  const { bytes, source, from, cache, indexes } = load;
  const codec = await verifyManifest(serializer, bytes);
  const { manifest, inline } = parseManifest(bytes);
  const { maxBytes } = dataset.table!;
  if (manifest.bytes > maxBytes) throw tableTooLarge(maxBytes);
  const reusable = from?.data.codec === codec ? from : undefined;
  const start = reusable && (load.mayKeepBase || !isOnEarlierBase(reusable.data, bytes))
    ? reusable
    : undefined;
  if (start && matches(start.data, manifest)) return start.data;

  async function build(segments: Segment[], onto: TableVersion | undefined): Promise<TableVersion> {
    const downloaded = await download(segments, source, inline, cache?.announced);
    let parts: RowParts = downloaded;
    if (!onto && manifest.packed) {
      const { openBase, versionOfBase } = await loadModule(import("./packed_base.ts"));
      const { packed, rest } = await openBase(serializer, manifest, downloaded, load);
      onto = await versionOfBase(context, load, { id: manifest.base.id, codec, packed });
      parts = rest;
    }
    const editor = await beginEdit(context, indexes, onto);
    await applySegments(context, load, { segments, parts, editor, known: reusable?.data });
    const data = editor.finish(codec);
    for (const [name, { maxBytes }] of dataset.table!.tables ?? []) {
      if ((data as TableSet).tables.get(name)!.bytes > maxBytes) throw tableTooLarge(maxBytes);
    }
    return data;
  }

  const deltas = start && deltasFrom(start.version, manifest, cache);
  if (deltas) {
    const data = await build(deltas, start.data);
    if (matches(data, manifest)) return data;
    const error = damaged("the deltas do not lead to the table's digest, so all of it is loaded");
    reporter.emit({ type: "mirror:error", ...name, error });
  }
  const data = await build(fromNothing(manifest), undefined);
  if (!matches(data, manifest)) throw damaged("the table's rows do not match its digest");
  return data;
}

/** Whether a packed table has rows on top of an earlier base than the one that this manifest names. */
export function isOnEarlierBase(data: TableVersion, bytes: Uint8Array): boolean {
  const { manifest } = parseManifest(bytes);
  return !!manifest.packed && data.baseId !== manifest.base.id;
}

function deltasFrom(
  version: number,
  manifest: Manifest,
  cache: TableLoad["cache"],
): Segment[] | undefined {
  const target = segmentsOf(manifest).at(-1)!.until;
  const announced = cache?.chainFrom(version, target) ?? [];
  const reached = announced.at(-1)?.until ?? version;
  if (announced.length > 0 && reached === target) return announced;
  const rest = fromVersion(manifest, reached);
  return rest && [...announced, ...rest];
}

function matches({ digest, size }: TableVersion, manifest: Manifest): boolean {
  return digest === manifest.digest && size === manifest.rows;
}

async function applySegments(
  context: DecodeContext,
  { freeze, check, visit, keysOnly, onPackedRow }: TableLoad,
  { segments, parts, editor, known }: {
    segments: Segment[];
    parts: RowParts;
    editor: Edit;
    known?: TableVersion;
  },
): Promise<void> {
  const { serializer, clock, dataset } = context;
  const [pacer, find] = [new Pacer(), memberFinder(context)];
  const hasSchema = [...membersOf(context).values()].some(({ schema, packed }) =>
    schema && !packed
  );

  async function applyPart({ codec, body, keys, starts, lengths }: Rows): Promise<void> {
    let i = 0;
    try {
      for (; i < keys.length; i++) {
        if (pacer.step(Math.max(0, lengths[i]))) await pacer.pause();
        const [key, start, length] = [keys[i], starts[i], lengths[i]];
        if (length === -1) {
          editor.remove(key);
          continue;
        }
        const hash = rowHash(key, body, start, start + length);
        const old = known?.find(key);
        let row = old?.hash === hash ? old.row : undefined;
        if (row === undefined && (visit || !keysOnly)) {
          const { name, member, key: ownKey } = find(key);
          serializer.checkPlainSize(length);
          row = !member && name === NAMES
            ? NO_ROW
            : decode(codec, body.subarray(start, start + length));
          // The rows of a packed table are stored as the writer's schema gave them.
          if (member?.packed) onPackedRow?.(row);
          else if (member?.schema) row = await applySchema(member.schema, row);
          if (row === undefined) throw new TypeError("A row cannot be undefined");
          if (member) visit?.(member, ownKey, row);
          if (freeze && !keysOnly) deepFreeze(row);
        }
        editor.put(key, keysOnly ? NO_ROW : row, hash, length);
      }
    } catch (cause) {
      const { name, key } = find(keys[i]);
      throw aboutRow(key, cause, dataset.table!.tables && name);
    }
  }

  for await (const rows of latestRows(serializer, segments, parts)) {
    await check?.();
    await (hasSchema ? withinSchemaTime(clock, applyPart(rows)) : applyPart(rows));
  }
}
