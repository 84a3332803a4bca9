import { asNativeBytes } from "../../base/bytes.ts";
import { Pacer } from "../../base/pacer.ts";
import { decode, type Deserializer } from "../../codec/deserializer.ts";
import { damaged } from "../../codec/envelope.ts";
import { isPackedPart, openPart, type PackedPart } from "../../table/packed/part.ts";
import { PackedRows } from "../../table/packed/rows.ts";
import { TableSet } from "../../table/table_set.ts";
import { NO_INDEXES, SingleVersion, type TableVersion } from "../../table/version.ts";
import type { DecodeContext } from "../decode_context.ts";
import { aboutRow } from "./definition.ts";
import { layoutsOf, type PackedOptions } from "./editing.ts";
import type { Manifest, SegmentParts } from "./manifest.ts";
import { membersOf } from "./members.ts";
import type { RowParts } from "./parts.ts";

export interface OpenedBase {
  /** By the name of their table. */
  readonly packed: ReadonlyMap<string, readonly PackedPart[]>;
  /** All the other parts. */
  readonly rest: RowParts;
}

/** Opens the packed parts of a manifest's base. Those of its tables that are not packed stay as they are. */
export async function openBase(
  serializer: Deserializer,
  { base, packed: names = [] }: Manifest,
  parts: SegmentParts,
  { freeze, check }: { freeze: boolean; check?(): Promise<void> | void },
): Promise<OpenedBase> {
  const [opener, pacer] = [serializer.forParts(), new Pacer()];
  const packed = new Map(names.map((name) => [name, [] as PackedPart[]]));
  const rest: (Uint8Array | undefined)[] = [...parts.get(base.id)!];
  // The next part is decompressed on another thread while this one is opened.
  const open = async (index: number) =>
    rest[index] && await opener.open(rest[index], `${base.id}.${index}`);
  let next = open(0);
  for (let index = 0; index < rest.length; index++) {
    const { codec, plain } = (await next)!;
    (next = open(index + 1)).catch(() => {});
    await check?.();
    if (!isPackedPart(plain)) continue;
    const part = await openPart(plain, { decode: decoderOf(codec), freeze, pacer });
    if (!packed.has(part.table)) throw damaged("a part is of a table that is not packed");
    packed.get(part.table)!.push(part);
    rest[index] = undefined;
  }
  return { packed, rest: new Map<string, Readonly<typeof rest>>(parts).set(base.id, rest) };
}

/** Apart from the loop above, so that the function does not keep a part's bytes alive. */
function decoderOf(codec: Parameters<typeof decode>[0]): (bytes: Uint8Array) => unknown {
  return (bytes) => decode(codec, asNativeBytes(bytes));
}

/** A version that has only the packed rows of a base. */
export async function versionOfBase(
  context: DecodeContext,
  { indexes, visitPacked, onPackedRow: onRow }: PackedOptions,
  { id, codec, packed }: { id: string; codec: string; packed: OpenedBase["packed"] },
): Promise<TableVersion> {
  const [layouts, members, pacer] = [layoutsOf(context, indexes), membersOf(context), new Pacer()];
  const tables = new Map<string, SingleVersion>();
  for (const [name, parts] of packed) {
    const layout = layouts.get(name) ?? NO_INDEXES;
    const table = await SingleVersion.ofPacked(
      layout,
      await PackedRows.of(id, parts, onRow),
      codec,
      (key, cause) => aboutRow(key, cause, name),
    );
    tables.set(name, table);
    if (!visitPacked || !members.has(name)) continue;
    for (const [key, row] of table.toValue()) {
      visitPacked(members.get(name)!, key, row);
      if (pacer.step()) await pacer.pause();
    }
  }
  if (context.dataset.table!.tables) return new TableSet(tables, [], codec);
  if (!tables.has("")) throw damaged("they are not the manifest of a single table");
  return tables.get("")!;
}
