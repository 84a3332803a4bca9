// What differs between plain datasets and tables once they are stored. The differences in making a
// new version are in write/content/.
import { LastgoodError } from "../base/errors.ts";
import { show } from "../base/text.ts";
import type { TableSettings } from "./dataset.ts";
import type { DecodeContext } from "./decode_context.ts";
import type { DatasetRecord, Entry, TableSummary } from "./record/record.ts";
import { applySchema, withinSchemaTime } from "./standard_schema.ts";
import { type LoadedTable, loadTable, type TableLoad } from "./table/loader.ts";
import { parseManifest, type Segment, type SegmentParts, segmentsOf } from "./table/manifest.ts";

export interface Kind {
  /** For messages. */
  readonly name: string;
  /** The fields that mark a record as being of this kind. */
  readonly mark: Pick<DatasetRecord, "table">;
  /** Whether a version is stored in segments, so that a change cannot be made without the rest. */
  readonly hasSegments: boolean;
  /** The segments that a version's bytes name, and those of them that the bytes also hold. */
  segmentsIn(bytes: Uint8Array): { segments: Segment[]; inline: SegmentParts };
  /** Turns stored bytes into what users are given, with the schema applied. */
  decode(context: DecodeContext, stored: Decode): Promise<Decoded>;
}

export interface Decode extends TableLoad {
  /** The value goes to `select`, which may change it. */
  readonly isSelected: boolean;
}

export interface Decoded {
  readonly value: unknown;
  /** Whether `freeze` has been seen to. */
  readonly isFrozen: boolean;
  /** What the next version can be built from, at the cost of what changed. */
  readonly data?: LoadedTable["data"];
}

const VALUE: Kind = {
  name: "a plain dataset",
  mark: {},
  hasSegments: false,
  segmentsIn: () => ({ segments: [], inline: new Map() }),
  async decode({ serializer, schema, clock }, { bytes, freeze, isSelected }) {
    // Freezing is cheapest while decoding, but a schema or `select` may change what it is given.
    const isFrozen = freeze && !schema && !isSelected;
    const value = await serializer.unpack(bytes, { freeze: isFrozen });
    if (!schema) return { value, isFrozen };
    return { value: await withinSchemaTime(clock, applySchema(schema, value)), isFrozen };
  },
};

const TABLE: Kind = {
  name: "a table",
  mark: { table: true },
  hasSegments: true,
  segmentsIn(bytes) {
    const { manifest, inline } = parseManifest(bytes);
    return { segments: segmentsOf(manifest), inline };
  },
  async decode(context, stored) {
    const data = await loadTable(context, stored);
    return { value: data.toValue(), isFrozen: stored.freeze, data };
  },
};

const TABLES: Kind = { ...TABLE, name: "several tables", mark: { table: { tables: true } } };

/** Takes a definition, a record or an entry. */
export function kindOf({ table }: { readonly table?: unknown }): Kind {
  return !table ? VALUE : (table as { tables?: unknown }).tables ? TABLES : TABLE;
}

/** Throws `UNSUPPORTED` unless a record or an entry is of the kind that the definition declares. */
export function checkKind(
  { name, dataset }: Pick<DecodeContext, "name" | "dataset">,
  stored: DatasetRecord | Entry,
): void {
  const [wanted, actual] = [kindOf(dataset), kindOf(stored)];
  if (wanted === actual) {
    const summary = ("version" in stored ? stored : stored.latest)?.table;
    return summary && checkPacking(name.key, dataset.table!, summary);
  }
  const remedy = actual === VALUE
    ? "Give the table another name or schemaVersion"
    : `Declare it with ${actual === TABLE ? "defineTable" : "defineTables"}`;
  throw new LastgoodError(
    "UNSUPPORTED",
    `Cannot use ${show(name.key)} as ${wanted.name}: it is ${actual.name}. ${remedy}`,
  );
}

/** Packed rows are a schema's output, and other rows may be its input. So neither can be taken for the other. */
function checkPacking(key: string, declared: TableSettings, stored: TableSummary): void {
  for (const [name, { packed }] of declared.tables ?? [[undefined, declared] as const]) {
    const found = stored.members ? stored.members.find((each) => each.name === name) : stored;
    if (!found || !!found.packed === !!packed) continue;
    const what = name === undefined ? show(key) : `the table ${show(name)} of ${show(key)}`;
    throw new LastgoodError(
      "UNSUPPORTED",
      `Cannot use ${what} with packed: ${!!packed}, since it is stored with packed: ${!packed}. ` +
        "Declare it as it is stored, or give it a new schemaVersion",
    );
  }
}
