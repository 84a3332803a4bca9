import { checkOptions, refuse } from "../base/check.ts";
import { checkCodec, type Codec } from "../codec/codec.ts";
import { checkName, decodeName, encodeName } from "../base/name.ts";
import { parsePolicy, type RolloutOptions } from "./rollout/policy.ts";
import { checkSchema, type SchemaWithInput, type StandardSchema } from "./standard_schema.ts";
import type { Table } from "../table/table.ts";

/** Options for {@linkcode defineDataset}. */
export interface DatasetOptions<T> {
  /** Applied by the writer and by every reader. Mirrors hold its output. */
  schema?: StandardSchema<T>;
  /** Releases with different versions keep separate data. `2` and `"2"` are the same version. */
  schemaVersion?: string | number;
  /** Default: the service's. */
  codec?: Codec;
  /** Gives each new version to a few readers first, and stops it if they fail. `true` takes the defaults. */
  rollout?: boolean | RolloutOptions;
}

declare const valueType: unique symbol;
declare const inputType: unique symbol;

/**
 * A key with its type and settings, declared once for writers and readers. `Input` is what a loader
 * may return, which differs from `T` if the schema transforms it.
 */
export interface Dataset<T, Input = NoInfer<T>> {
  /** Names it in the namespace, together with `schemaVersion`. */
  readonly key: string;
  /** Always text, even if it was given as a number. */
  readonly schemaVersion?: string;
  /** Applied by the writer and by every reader. */
  readonly schema?: StandardSchema<T>;
  /** Unset if it uses the service's. */
  readonly codec?: Codec;
  /** Stored with the dataset by whoever writes or publishes with this definition. */
  readonly rollout?: RolloutOptions;
  /** @internal Exists only for the type checker. */
  readonly [valueType]?: (value: T) => T;
  /** @internal Exists only for the type checker. */
  [inputType]?(input: Input): void;
}

/**
 * A dataset whose value fits a loader's `previous`. A dataset or table with no declared type fits any.
 * The condition keeps a `defineDataset()` that is written inside the call from inferring its type
 * from this one.
 *
 * @internal
 */
export type FitsPrevious<Previous> = [Previous] extends [never] ? unknown : {
  readonly [valueType]?:
    | ((value: never) => NoInfer<Previous> | undefined)
    | ((value: Table<unknown>) => unknown);
};

/** What `defineTable` adds to a dataset. */
export interface TableSettings {
  readonly key: string | ((row: unknown) => unknown);
  readonly maxBytes: number;
  readonly packed?: boolean;
  /** Set by `defineTables`. Then `key` and `packed` mean nothing, and `maxBytes` is for all of them. */
  readonly tables?: ReadonlyMap<string, Member>;
}

/** What is declared of one table's rows. */
export interface Member extends Omit<TableSettings, "tables"> {
  readonly schema: StandardSchema<unknown> | undefined;
}

export type AnyDataset<T = unknown> = Dataset<T> & {
  readonly table?: TableSettings;
  /** It was named by its key alone, and so says nothing of its roll-out policy. */
  readonly isPlainKey?: true;
};

/** What names a dataset, whatever its type. */
export type DatasetName = Pick<Dataset<unknown>, "key" | "schemaVersion">;

/** Declares a dataset whose type comes from its schema. Loaders return the schema's input. */
export function defineDataset<T, Input>(
  key: string,
  options: DatasetOptions<T> & { schema: SchemaWithInput<Input> },
): Dataset<T, T | Input>;
/** Declares a dataset of the given type. */
export function defineDataset<T = unknown>(key: string, options?: DatasetOptions<T>): Dataset<T>;
export function defineDataset<T = unknown>(
  key: string,
  options: DatasetOptions<T> = {},
): Dataset<T> {
  checkOptions("defineDataset()", options, ["schema", "schemaVersion", "codec", "rollout"]);
  const { schema, schemaVersion, codec } = options;
  const policy = parsePolicy(options.rollout);
  if (schema !== undefined) checkSchema(schema);
  const version = Number.isFinite(schemaVersion) ? String(schemaVersion) : schemaVersion;
  return Object.freeze({
    key: checkName("a key", key),
    ...version !== undefined && { schemaVersion: checkName("schemaVersion", version) },
    ...schema !== undefined && { schema },
    ...codec !== undefined && { codec: checkCodec(codec) },
    ...policy &&
      {
        rollout: Object.freeze({
          steps: Object.freeze(policy.steps),
          bake: policy.bakeMs,
          tolerance: policy.tolerance,
        }),
      },
  });
}

export function toDataset<T>(given: AnyDataset<T> | string): AnyDataset<T> {
  if (typeof given === "string") return { ...defineDataset<T>(given), isPlainKey: true };
  if (typeof given?.key !== "string") {
    refuse("a dataset", given, "a key, or defineDataset()'s result");
  }
  const { key, table, isPlainKey, ...options } = given;
  return { ...defineDataset(key, options), table, isPlainKey };
}

type Definition = Pick<AnyDataset, "schema" | "codec" | "table">;

/** Whether two definitions of one dataset treat its values alike. */
export function isSameDefinition(a: Definition, b: Definition): boolean {
  return a.schema === b.schema && a.codec === b.codec && a.table?.key === b.table?.key &&
    a.table?.maxBytes === b.table?.maxBytes && a.table?.tables === b.table?.tables &&
    a.table?.packed === b.table?.packed;
}

/** The dataset's name in a backend or a store. */
export function idOf({ key, schemaVersion }: DatasetName): string {
  return encodeName(key) + (schemaVersion === undefined ? "" : `@${encodeName(schemaVersion)}`);
}

export function nameOf(id: string): DatasetName {
  const [key, schemaVersion] = id.split("@").map(decodeName);
  return schemaVersion === undefined ? { key } : { key, schemaVersion };
}

/** The dataset's name for people. */
export function labelOf({ key, schemaVersion }: DatasetName): string {
  return schemaVersion === undefined ? key : `${key} (schema ${schemaVersion})`;
}
