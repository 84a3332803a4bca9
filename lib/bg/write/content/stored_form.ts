import { isDeepStrictEqual } from "node:util";
import { sameBytes } from "../../../base/buffer.ts";
import { LastgoodError, messageOf } from "../../../base/errors.ts";
import type { Serializer } from "../../../codec/serializer.ts";
import { applySchema, type StandardSchema } from "../../standard_schema.ts";

export interface StoredForm<T> {
  /** The schema's output. */
  readonly value: T;
  /** Bytes that give `value` when a reader decodes them and applies the schema. */
  readonly plain: Uint8Array;
  /** Whether readers get what the schema gives for the loader's input, and not for its own output. */
  readonly isInput: boolean;
  /** The schema gives another output each time, as with a random default, so readers will differ. */
  readonly varies?: boolean;
}

/**
 * Applies a schema to what a loader gave, and chooses what to store. Every reader applies the schema
 * again, so its output can be stored only if a second pass changes nothing. Otherwise the input is.
 */
export async function storedFormOf<T>(
  input: unknown,
  schema: StandardSchema<T>,
  serializer: Serializer,
): Promise<StoredForm<T>> {
  // Before the schema runs, since a transform may change its input in place.
  const encodedInput = tryEncode(serializer, input);
  const value = await applySchema(schema, input);
  const encodedOutput = tryEncode(serializer, value);
  const readBack = (plain: Uint8Array): Promise<T> => applySchema(schema, serializer.decode(plain));

  const isOutput = (other: T): boolean => {
    const [a, b] = [encodedOutput.plain, tryEncode(serializer, other).plain];
    // Equal values can have different bytes, as when a schema puts fields in its own order.
    return !!a && !!b &&
      (sameBytes(a, b) || isDeepStrictEqual(serializer.decode(a), serializer.decode(b)));
  };
  const unchanged = sameBytes(encodedOutput.plain, encodedInput.plain);

  if (encodedOutput.plain && !unchanged) {
    const output = { value, plain: encodedOutput.plain, isInput: false };
    const stable = await readBack(output.plain).then(isOutput, () => undefined);
    if (stable) return output;
    // With no input to store, the output will do if it is only chance that tells the passes apart.
    if (stable === false && !encodedInput.plain && !isOutput(await applySchema(schema, input))) {
      return { ...output, varies: true };
    }
  }
  const { plain, error } = encodedInput;
  if (!plain) {
    if (!encodedOutput.plain) throw error;
    const message = `${error.message}. The schema transforms it, so it is the input that is stored`;
    throw new LastgoodError(error.code, message);
  }
  const read = await readBack(plain).catch((cause) => {
    const message = `Readers would refuse the value once it is decoded. ${messageOf(cause)}`;
    throw new LastgoodError("REJECTED", message, { cause });
  });
  const isInput = !encodedOutput.plain || !unchanged;
  return { value, plain, isInput, varies: isInput && !!encodedOutput.plain && !isOutput(read) };
}

export function tryEncode(
  serializer: Serializer,
  value: unknown,
): { plain: Uint8Array; error?: undefined } | { plain?: undefined; error: LastgoodError } {
  try {
    return { plain: serializer.encode(value) };
  } catch (error) {
    return { error: error as LastgoodError };
  }
}
