import { refuse } from "../base/check.ts";
import { LastgoodError, messageOf } from "../base/errors.ts";
import { types } from "../base/platform.ts";
import { showPath } from "../base/text.ts";
import type { Clock } from "../base/clock.ts";
import { within } from "../base/wait.ts";

/** What lastgood uses of a Standard Schema, as Zod, Valibot, ArkType and others provide it. */
export interface StandardSchema<T = unknown> {
  /** The property that the standard reserves. `validate` may be async. */
  readonly "~standard": {
    readonly validate: (value: unknown) => SchemaResult<T> | Promise<SchemaResult<T>>;
    readonly types?: { readonly output: T } | undefined;
  };
}

/**
 * A schema that declares what it accepts.
 *
 * @internal
 */
export interface SchemaWithInput<Input> {
  readonly "~standard": { readonly types?: { readonly input: Input } | undefined };
}

/** @internal */
type SchemaResult<T> =
  | { readonly value: T; readonly issues?: undefined }
  | { readonly issues: readonly SchemaIssue[] };

/** @internal */
interface SchemaIssue {
  readonly message: string;
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined;
}

export function checkSchema(schema: unknown): void {
  if (typeof (schema as StandardSchema | null)?.["~standard"]?.validate !== "function") {
    refuse("schema", schema, "a Standard Schema, such as one from Zod or Valibot");
  }
}

/** Returns the schema's output, or throws `REJECTED` with the first issue. */
export async function applySchema<T>(schema: StandardSchema<T>, value: unknown): Promise<T> {
  const result = await schema["~standard"].validate(value);
  if (!result.issues) return result.value;
  const [issue = { message: "invalid" }, ...others] = result.issues;
  const path = (issue.path ?? []).map((step) => typeof step === "object" ? step.key : step);
  const more = others.length > 0 ? ` (and ${others.length} more)` : "";
  // After a transform, the value at fault is another one. Valibot and ArkType name that in the issue.
  const { input, data } = issue as { input?: unknown; data?: unknown };
  const reason = messageOf([input, data, valueAt(value, path)].reduce(withoutValue, issue.message));
  throw new LastgoodError(
    "REJECTED",
    `The schema refused ${showPath("value", path)}: ${reason}${more}`,
  );
}

const SCHEMA_MS = 30_000;

/** For a reader, where nothing else would end the wait for an async schema. */
export function withinSchemaTime<T>(clock: Clock, work: Promise<T>): Promise<T> {
  return within(
    clock,
    SCHEMA_MS,
    work,
    () => new LastgoodError("TIMEOUT", "The schema gave no verdict in 30s"),
  );
}

function valueAt(root: unknown, path: PropertyKey[]): unknown {
  return path.reduce(
    (value, key) =>
      types.isMap(value) ? value.get(key) : (value as Record<PropertyKey, unknown>)?.[key],
    root,
  );
}

/** Some libraries quote the offending value, which may be a secret and would reach the logs. */
function withoutValue(message: string, value: unknown): string {
  const text = ["string", "number", "bigint"].includes(typeof value) ? String(value) : "";
  // A short value also occurs in other words and numbers, so it is taken out only where it is quoted.
  if (text.length < 4) {
    const quoted = typeof value === "string" ? JSON.stringify(value) : text;
    return message.replace(
      /\b(received|was|got) (\S+?)(?=\)?(?: |$))/gi,
      (all, verb, shown) => shown === quoted ? `${verb} …` : all,
    );
  }
  return message.replaceAll(text, "…").replaceAll(JSON.stringify(text).slice(1, -1), "…");
}
